/* Puts a stream of entries, from an archive or a directory, into a store. For one thread. */
#pragma once

#include "archive/transfer.h"

typedef struct Importer Importer;

typedef struct {
    char *name;
    GBytes *value;
} ImportXattr;

typedef struct {
    const char *path;
    const char *linked_to; /* for a hard link, an earlier path; the rest is then ignored */

    /* Its type, mode, owners, size, device and times. A time may be UTIME_NOW. */
    struct stat st;
    const char *target; /* of a symbolic link */
    GArray *xattrs;     /* from import_xattrs_new */

    /* Gives the content of a regular file, in order: sets `piece`, valid until the next call, and
     * its `offset`. An empty piece is the end. What no piece covers is a hole. */
    gboolean (*read)(void *data, Slice *piece, guint64 *offset, GError **error);
    void *data;
    gboolean has_holes;
} ImportEntry;

/* An array of ImportXattr that frees their members. */
GArray *import_xattrs_new(void);

Importer *importer_new(Fs *fs, const Transfer *transfer);

/* An entry that is at fault itself is left out. A failure is the store's, or that of `read`, after
 * which nothing of the entry is kept and the next one may be added. */
gboolean importer_add(Importer *importer, const ImportEntry *entry, GError **error);

/* Counts an entry as left out, and says why. */
void importer_leave_out(Importer *importer, const char *path, const char *reason);

/* Stores what is still waiting, sets the times of directories and frees the importer. `failure`,
 * which it takes, is NULL or what ended the import early, and is then the result. */
gboolean importer_finish(Importer *importer, GError *failure, GError **error);
