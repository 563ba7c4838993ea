/* The way in and the way out: tar files and directories into a store, and a tar file from one.
 * Types, modes, numeric owners, times, links, extended attributes and holes are kept, and names are
 * kept byte for byte in any locale. Lifetimes are not carried.
 *
 * An entry that cannot be transferred is named in a warning and left out. The rest go on, and the
 * call then fails with ERROR_ENTRIES_LEFT_OUT. Any other failure ends the call at once. */
#pragma once

#include "base/error.h"
#include "fs/fs.h"

enum {
    ERROR_ENTRIES_LEFT_OUT = ENOMSG
};

/* The world outside the store. The callbacks run on the calling thread. */
typedef struct {
    /* Reads up to `length` bytes of the tar file. Returns the count, 0 at the end, or -1. */
    gssize (*read)(void *data, void *to, gsize length, GError **error);
    gboolean (*write)(void *data, Slice bytes, GError **error);
    void (*warn)(void *data, const char *message);
    /* Asked every so often. It fails to stop the transfer. */
    gboolean (*proceed)(void *data, GError **error);
    void *data;
    Progress progress;
} Transfer;

/* An import adds to what the store holds. An entry takes the place of a file or an empty directory
 * of the same name. A file appears whole or not at all, and those before a failure stay. Nothing is
 * synced. */

/* Reads a GNU, pax or ustar archive: plain, or compressed with gzip, xz, zstd, bzip2 or lz4. One
 * that is damaged or cut off, even between entries, gives EINVAL. Progress is in bytes of input,
 * out of `input_bytes`, which may be 0. */
gboolean import_tar(Fs *fs, const Transfer *transfer, guint64 input_bytes, GError **error);

/* Copies what is in the directory `source`, but for the store itself and its mount point, which may
 * be NULL. Progress is in bytes of content. */
gboolean import_directory(Fs *fs, const Transfer *transfer, const char *source,
                          const char *mount_point, GError **error);

/* Writes the whole store as a pax archive, compressed as the end of `file_name` asks: see
 * tar_export.c. After a failure that ends the call, the archive has no end marker, so it cannot
 * pass for a whole one. Progress is in entries. */
gboolean export_tar(Fs *fs, const Transfer *transfer, const char *file_name, GError **error);

/* For the three above. */
void transfer_warn(const Transfer *transfer, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Fails unless `left_out` is 0. `verb` is "imported" or "exported". */
gboolean transfer_conclude(guint64 left_out, const char *verb, GError **error);
