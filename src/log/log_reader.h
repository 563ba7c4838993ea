/* Reads through one log file, forwards, in bounded memory. Damage is a result here, not a failure:
 * a call fails only if the disk does. A file that is missing reads as empty. Not thread-safe. */
#pragma once

#include "log/layout.h"
#include "log/manifest.h"
#include "log/record.h"

#define LOG_KIND "LOG "

typedef struct LogReader LogReader;

/* It reads no further than the lengths in `file`, unless that is not sealed. */
LogReader *log_reader_open(const Disk *disk, const char *store_path, const ManifestFile *file,
                           GError **error);
void log_reader_free(LogReader *reader);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(LogReader, log_reader_free)

/* Whether that part of the file exists. */
gboolean log_reader_has(const LogReader *reader, LogPart part);

typedef enum {
    RECORD_INTACT,
    RECORD_VALUE_DAMAGED, /* all of the record but its value can be used */
    RECORD_HEAD_DAMAGED,  /* none of it can */
} RecordState;

/* The record at `offset`, valid until the next call. */
gboolean log_reader_record(LogReader *reader, guint32 offset, Record *record, RecordState *state,
                           GError **error);

/* The record that a scan has `listed`, fit to be copied on its own, and valid until the next call.
 * Unless it is `intact`, it is a stand-in: as much as is known, less the value. */
gboolean log_reader_salvage(LogReader *reader, const Record *listed, Record *record,
                            gboolean *intact, GError **error);

/* `record` has its key, sequence number and info. It may call log_reader_record, after which the
 * key is still valid. */
typedef gboolean (*LogKeyVisitor)(void *data, const Record *record, GError **error);

typedef struct {
    guint32 end;          /* in the log, of what the summary lists */
    guint32 summary_end;  /* in the summary, of its last valid block */
    gboolean summary_bad; /* some records had to be found in the log */
    guint32 gap;          /* the first offset at which neither file says what was there, or 0 */

    /* The first offset in the summary that is in no valid block, or 0. A summary that was sealed on
     * a full disk may be bad without this: it falls short of its log, but is not damaged. */
    guint32 summary_damage;
} LogScan;

/* Visits every record in order, from the summary where it can and from the log where it must. Of a
 * file that is not sealed, it visits those that are known to be synced. `visit` may be NULL. */
gboolean log_reader_scan(LogReader *reader, LogKeyVisitor visit, void *data, LogScan *scan,
                         GError **error);

/* Checks that a part of a file is there, at its length, with its header. Fails with ERROR_DAMAGED
 * or ERROR_TOO_NEW. */
gboolean log_check_header(const Disk *disk, const char *store_path, const ManifestFile *listed,
                          LogPart part, GError **error);
