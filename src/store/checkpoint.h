/* The checkpoint: what a clean stop leaves beside the index, so that the next open can reuse it. It
 * is good for one manifest only (invariant I9), and is removed as soon as the store is opened to
 * write. It is not synced: to lose it costs a rebuild and nothing else.
 *
 *   24  file header: kind "CKPT", the store's id
 *    8  the manifest's stamp
 *       varint earliest expiry time in ms
 *       varint count of log files; for each, varints: number, bytes of records, dead bytes
 *       blob: the index's own state
 *    4  checksum32 of all before it, seed 0 */
#pragma once

#include "log/file_stats.h"
#include "log/manifest.h"

#define CHECKPOINT_NAME "checkpoint"

typedef struct {
    FileStats *file_stats;
    gint64 next_expiry_ms;
    Slice index_state;
} Checkpoint;

void checkpoint_encode(const Checkpoint *checkpoint, const Manifest *manifest, GByteArray *to);

/* Adds to the FileStats that `checkpoint` has, and points it into `bytes`. Fails with
 * ERROR_TOO_NEW, or with ERROR_DAMAGED if it is damaged or belongs to another manifest. */
gboolean checkpoint_decode(Slice bytes, const char *path, const Manifest *manifest,
                           Checkpoint *checkpoint, GError **error);
