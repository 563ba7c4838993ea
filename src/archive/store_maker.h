/* Makes a new store out of sealed log files, for a snapshot or a restore.
 *
 *   M1  The `incomplete` marker has a durable name before any other name is made, and no store with
 *       the marker opens.
 *   M2  The files, their names and the manifest are durable before the marker is removed.
 *   M3  That removal, and the name of the store itself, are durable before success is reported.
 *
 * So a crash leaves no directory, an empty one, one with the marker, or the whole store. */
#pragma once

#include "log/layout.h"
#include "log/manifest.h"

typedef struct StoreMaker StoreMaker;

/* Starts a copy of the store that has `manifest`; both it and `disk` must outlive the maker. A
 * `path` that is neither absent nor an empty directory is left untouched (ENOTEMPTY, ENOTDIR). */
StoreMaker *store_maker_new(const Disk *disk, const char *path, const Manifest *manifest,
                            GError **error);

/* Removes what it has made, unless the store was finished. */
void store_maker_free(StoreMaker *maker);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(StoreMaker, store_maker_free)

/* Each file of the manifest is either linked or written. */

/* Shares `file` with the store at `source`. If their filesystems do not allow that, it succeeds
 * with `linked` set to FALSE. */
gboolean store_maker_link(StoreMaker *maker, const char *source, const ManifestFile *file,
                          gboolean *linked, GError **error);

/* The pieces of a part come in order, and one part after the other. */
gboolean store_maker_write(StoreMaker *maker, const ManifestFile *file, LogPart part,
                           guint32 offset, Slice piece, GError **error);

/* Gives the store an identity of its own, so that no index is taken for its own but one built from
 * it, and makes it durable. */
gboolean store_maker_finish(StoreMaker *maker, GError **error);
