/* The Index: from each key to its newest record in the log.
 *
 * Keys are split by hash into Segments. Each has a TemporaryTable, a bounded UpdateQueue, an
 * IndexUpdater on a thread pool, and a B+-tree in a file. An update is visible to readers as soon
 * as it is queued, and reaches the tree later. The files are valid only after index_save; at any
 * other stop they are thrown away and built again from the log.
 *
 * For each key the tree also counts the value records (all but tombstones) that the log still
 * holds, dead ones included. A tombstone stays in the tree, and is live, exactly while that count
 * is above zero: once it hides nothing, it leaves the tree and is marked dead. Whenever an update
 * makes a record dead, the IndexUpdater tells FileStats.
 *
 * A node that cannot be written stays in memory, so a full disk does not stop the index. A node
 * that cannot be read or fails its checksum breaks it: from then on updates are discarded, nothing
 * blocks, and every call that can fail gives ERROR_INDEX_DAMAGED.
 *
 * Calls are thread-safe unless they say otherwise. */
#pragma once

#include "base/env.h"
#include "cache/soft_cache.h"
#include "log/file_stats.h"

typedef struct Index Index;

/* What the pointers lead to must outlive the index. */
typedef struct {
    const Env *env;
    FileStats *file_stats;
    const char *directory; /* exists; Segment N is the file "segment.N" in it */
    gboolean read_only;    /* change no named file: a new index lives in scratch files */
    guint segments;
    guint node_size;
    guint queue_length; /* of each Segment */
    gsize cache_size;   /* bytes of memory for the nodes of all Segments */
} IndexConfig;

/* Opens the files as index_save left them. `state` is what it returned, and is not trusted.
 * Fails with ERROR_INDEX_DAMAGED if the files do not belong to it or `config` asks for another
 * shape, and with ERROR_TOO_NEW. */
Index *index_open(const IndexConfig *config, Slice state, GError **error);

/* Sets `segments` and `node_size` to those that `state` was saved with, if it is valid. */
void index_take_shape(IndexConfig *config, Slice state);

/* Drains the queues, writes the dirty nodes, syncs the files, and appends to `state` what
 * index_open needs. No other call may be running. */
gboolean index_save(Index *index, GByteArray *state, GError **error);

/* Stops the IndexUpdaters and writes nothing. No other call may be running. */
void index_free(Index *index);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Index, index_free)

/* The three updates. Each waits while its queue is full. */

/* Forced: `record` is now the key's newest. Calls for one key must come in the log's order. */
void index_put(Index *index, Slice key, const RecordInfo *record);

/* Compare-and-set: the record at `from` was copied to `to`. If `from` is no longer the key's
 * newest, the copy is marked dead instead of the original. The copy takes the original's place in
 * the count of value records either way, so the original is not to be dropped. */
void index_move(Index *index, Slice key, LogPosition from, LogPosition to);

/* One dead value record of the key has left the log for good. */
void index_drop(Index *index, Slice key);

/* An IndexUpdater wakes only for a good number of updates. This returns once all that were queued
 * before it are in the trees. */
gboolean index_drain(Index *index, GError **error);

/* Sets `found`, and `record` if so. A tombstone that is still needed is found; one that is not may
 * be, until the queue is drained. */
gboolean index_find(Index *index, Slice key, RecordInfo *record, gboolean *found, GError **error);

typedef void (*IndexVisitor)(void *data, Slice key, const RecordInfo *record);

/* Visits, in order, the first `limit` keys that start with `prefix`, are not below `from` and are
 * not deleted; fewer only if there are no more. It sees every update made before the call. The
 * visitor must not call the index. */
gboolean index_scan(Index *index, Slice prefix, Slice from, guint limit, IndexVisitor visit,
                    void *data, GError **error);

gboolean index_is_broken(Index *index);

/* Drains the queues, then counts the keys that are not deleted, by the kind of their hint. */
gboolean index_count(Index *index, guint64 counts[HINT_KINDS], GError **error);

/* Gives memory back: see soft_cache_shed. */
void index_shed(Index *index);

/* The length of its files once every node is written. Cheap enough to ask at each write. */
guint64 index_disk_bytes(Index *index);

typedef struct {
    guint64 queued_updates;
    SoftCacheStats cache;
} IndexStats;

IndexStats index_stats(Index *index);

/* `values` is the key's count of value records. */
typedef void (*IndexAuditor)(void *data, Slice key, const RecordInfo *record, guint32 values);

/* Drains the queues and checks every invariant of every tree and its free blocks. Shows each entry,
 * tombstones too, to `audit`, which may be NULL. No update may be running. */
gboolean index_verify(Index *index, IndexAuditor audit, void *data, GError **error);
