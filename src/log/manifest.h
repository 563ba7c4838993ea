/* The manifest: which log files make up the store. A file that it does not list is a leftover, and
 * a listed one that is absent is damage. Replacing it is the commit point of a rollover, a
 * compaction, a clear and a snapshot.
 *
 * It is kept twice, as manifest.0 and manifest.1. They are overwritten and synced one after the
 * other, so that neither a crash nor damage to one leaves the store without it.
 *
 *   24  file header: kind "MANI", the store's id
 *    8  generation        8  stamp        8  next sequence number
 *    4  next file number  4  count of files
 *   20  for each file: 4 number, 8 salt, 4 length, 4 length of its summary
 *    4  checksum32 of all before it, seed 0; any bytes after it mean nothing */
#pragma once

#include "base/disk.h"

enum {
    MANIFEST_MAX_LENGTH = 256 * 1024 * 1024
};

typedef struct {
    guint32 number;
    guint64 salt;           /* random: seeds the file's checksums, and tells it from any other */
    guint32 length;         /* of the log file; 0 for the one that is not sealed yet */
    guint32 summary_length; /* of its summary file */
} ManifestFile;

typedef struct {
    guint64 store_id;      /* random; a snapshot or a restored store gets its own */
    guint64 generation;    /* grows with each write */
    guint64 stamp;         /* random at each write: an index is valid for one stamp */
    guint64 next_sequence; /* above every sequence number in a sealed file, past or present */
    guint32 next_file;
    GArray *files; /* ManifestFile, by rising number */
} Manifest;

/* That of a new, empty store. */
Manifest *manifest_new(void);
Manifest *manifest_copy(const Manifest *manifest);
void manifest_free(Manifest *manifest);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Manifest, manifest_free)

/* NULL if the file is not listed. */
const ManifestFile *manifest_find(const Manifest *manifest, guint32 number);

/* Lists `file`, in place of any with its number. */
void manifest_put(Manifest *manifest, const ManifestFile *file);
void manifest_drop(Manifest *manifest, guint32 number);

void manifest_encode(const Manifest *manifest, GByteArray *to);

/* Fails with ERROR_DAMAGED or ERROR_TOO_NEW, naming `path`. */
Manifest *manifest_decode(Slice bytes, const char *path, GError **error);

/* The two copies in a store's directory, held open. Not thread-safe. */
typedef struct ManifestSlots ManifestSlots;

ManifestSlots *manifest_slots_new(const Disk *disk, const char *store_path, gboolean read_only);
void manifest_slots_free(ManifestSlots *slots);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ManifestSlots, manifest_slots_free)

/* The newer valid copy; ERROR_DAMAGED if neither is. `in_step`, which may be NULL, tells whether
 * both hold it. */
Manifest *manifest_load(ManifestSlots *slots, gboolean *in_step, GError **error);

/* Gives `manifest` its next generation and stamp and makes both copies durable, creating them if
 * need be. After a failure the store may hold the old manifest or the new. */
gboolean manifest_save(ManifestSlots *slots, Manifest *manifest, GError **error);

/* Makes both copies long enough for `manifest`. A failure here leaves the old one in force. */
gboolean manifest_make_room(ManifestSlots *slots, const Manifest *manifest, GError **error);

/* Makes what manifest_load returned durable in both copies. After a crash this must come before
 * anything that relies on it, since it may have been read from the page cache alone. */
gboolean manifest_settle(ManifestSlots *slots, const Manifest *manifest, GError **error);
