/* Room on the disk, and within max_size.
 *
 * Deleting takes room before it gives any, so the store keeps a reserve: a file of allocated blocks
 * that no other program can take. It is as large as the largest log file, which the Compactor may
 * have to copy, plus the index nodes that may be unwritten, plus some slack for tombstones. When a
 * write that is entitled to it meets a full disk, the reserve shrinks by a piece and the write is
 * tried again. Ordinary writes are let in only while it is whole (invariant I12). Thread-safe. */
#pragma once

#include "base/disk.h"
#include "base/options.h"

typedef struct Space Space;

typedef struct {
    guint64 log_bytes;
    guint64 largest_file_bytes;
    guint64 index_bytes;
} SpaceUse;

typedef enum {
    SPACE_ORDINARY,
    SPACE_FOR_DELETE,  /* may use the reserve, but for what the Compactor needs */
    SPACE_LAST_RESORT, /* a delete when there is nothing left to compact: may use all of it */
} SpaceClaim;

/* `disk` has no make_room. It and `options` must outlive the result. Writes nothing. */
Space *space_new(const Disk *disk, const char *store_path, const Options *options, GError **error);
void space_free(Space *space);

/* ENOSPC unless `bytes` more may go into the log. */
gboolean space_admit(Space *space, const SpaceUse *use, guint64 bytes, SpaceClaim claim,
                     GError **error);

/* Brings the reserve to its size, as far as there is room. */
void space_refill(Space *space, const SpaceUse *use);

/* Disk.make_room for the log, and for the index, which may take only its own share. */
gboolean space_make_room(void *space, gsize wanted_bytes);
gboolean space_make_index_room(void *space, gsize wanted_bytes);

/* Gives the index's share back for good, before the index is saved. */
void space_release_index_share(Space *space);

/* How long a log file may grow. Files stay small in a small store or on a small disk, since the
 * reserve and the dead bytes that wait for a file to be compacted both go by their size. */
guint64 space_file_limit(const Space *space, guint64 log_bytes);

guint64 space_reserve_bytes(const Space *space);

/* Dead bytes count as free: a write that needs them has them compacted. */
gboolean space_report(Space *space, const SpaceUse *use, guint64 dead_bytes, DiskSpace *report,
                      GError **error);
