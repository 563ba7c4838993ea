/* Chunks as the store holds them, whatever file they belong to. */
#pragma once

#include "fs/fs_private.h"
#include "fs/keys.h"

/* An absent chunk gives an empty value. */
gboolean chunk_load(Fs *fs, guint64 content_id, guint64 number, StoreFetch fetch, StoreEntry *entry,
                    GError **error);

/* Adds the chunk to a batch, or its deletion if it is empty. */
void chunk_stage(Batch *batch, guint64 content_id, guint64 number, Slice bytes);

typedef enum {
    HOLE_IS_DELETED,
    HOLE_IS_EMPTY_VALUE
} HoleForm;

/* Adds a copy of a chunk under another content id. The copy of a damaged one reads as damaged. */
gboolean chunk_stage_copy(Fs *fs, Batch *batch, guint64 number, guint64 from_id, guint64 to_id,
                          HoleForm hole, GError **error);

/* Goes through the chunks of a content id in order, without reading the log. */
typedef struct {
    StoreIterator *iterator;
    guint64 number; /* CHUNK_END after the last */
    guint64 blocks;
} ChunkScan;

ChunkScan chunk_scan(Fs *fs, guint64 content_id, guint64 from);
gboolean chunk_scan_next(ChunkScan *scan, GError **error);
void chunk_scan_clear(ChunkScan *scan);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(ChunkScan, chunk_scan_clear)
