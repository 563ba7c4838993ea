/* The Soft Index File Store: a log-structured map from binary keys to metadata, a value and an
 * expiry time. docs/architecture.md shows how its parts fit, and docs/promises.md numbers the
 * invariants that they keep.
 *
 * Every call is thread-safe, except that none may be running at store_close. A damaged record gives
 * ERROR_DAMAGED, naming its file and offset; a damaged index is rebuilt within the call that finds
 * it. After a failed sync, or any failed write but for lack of room, writes give EROFS with the
 * cause until the store is opened again. */
#pragma once

#include "base/env.h"
#include "base/options.h"
#include "cache/soft_cache.h"
#include "log/manifest.h"
#include "store/batch.h"

typedef struct Store Store;

typedef struct {
    Env env;
    const Options *options;
    gboolean create;     /* make the store if its directory is absent or empty */
    gboolean salvage;    /* for a check: open a log with gaps, or to read, with no manifest */
    gint64 lock_wait_ms; /* how long to wait for another process to let go, before EBUSY */
} StoreConfig;

/* Opens the store, recovering it after a crash. It starts threads, so fork first. A directory that
 * is no store (ENOENT if absent or empty, else ENOTEMPTY) or of a newer format is left untouched.
 */
Store *store_open(const char *path, const StoreConfig *config, GError **error);

/* Syncs and seals the log and saves the index. Frees the store even if that fails. */
gboolean store_close(Store *store, GError **error);

/* Removes a store that is not open. Files that are not its own stay, and so does their directory.
 */
gboolean store_destroy(const char *path, const StoreConfig *config, GError **error);

const char *store_path(const Store *store);
const Env *store_env(const Store *store);
const Options *store_options(const Store *store);

/* A directory for scratch files. */
const char *store_scratch_path(const Store *store);

/* Writing */

/* Returns once the batch is in a log file and visible. It is on disk after store_sync, or within
 * half a second. On a full disk it first waits for the Compactor to reclaim what it can. */
gboolean store_apply(Store *store, const Batch *batch, GError **error);

/* Batches of one change. `existed` may be NULL. */
gboolean store_write(Store *store, const Put *put, GError **error);
gboolean store_delete(Store *store, Slice key, gboolean *existed, GError **error);

/* EROFS if the store is read-only, by option or after a failure. */
gboolean store_check_not_read_only(Store *store, GError **error);

/* Fails as store_apply would now for a batch of `bytes`: with EROFS or ENOSPC. */
gboolean store_check_writable(Store *store, gsize bytes, GError **error);

/* Returns once everything applied before the call is on disk. Callers share syncs. */
gboolean store_sync(Store *store, GError **error);

/* The same without waiting: `done` is called once, perhaps on another thread, with NULL or the
 * failure. It must not call the store. */
typedef void (*StoreSynced)(void *data, const GError *failure);
void store_sync_async(Store *store, StoreSynced done, void *data);

/* A number above 1. Once a batch has been applied after it, it is never given again. */
guint64 store_unique_id(Store *store);

/* Deletes every entry, as one durable step. */
gboolean store_clear(Store *store, GError **error);

/* The same, but that step also applies `first`. */
gboolean store_clear_and_apply(Store *store, const Batch *first, GError **error);

/* Reading */

typedef enum {
    STORE_KEY_ONLY = 0, /* the index answers alone */
    STORE_META = 1 << 0,
    STORE_VALUE = 1 << 1,       /* implies STORE_META */
    STORE_EXPIRED_TOO = 1 << 2, /* show entries that have expired and are not purged yet */
} StoreFetch;

/* Start it as {0}. It may be used for one load after another; each ends the last one's slices. */
typedef struct {
    gboolean found;
    RecordInfo info;
    Slice key; /* set by iterators only */
    Slice meta;
    Slice value;
    guint8 *buffer;
    gsize buffer_size;
} StoreEntry;

void store_entry_clear(StoreEntry *entry);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(StoreEntry, store_entry_clear)

/* An absent key is no failure: see `entry->found`. After ERROR_DAMAGED, `found` and `info` hold. */
gboolean store_load(Store *store, Slice key, StoreFetch fetch, StoreEntry *entry, GError **error);
gboolean store_contains(Store *store, Slice key, gboolean *found, GError **error);

/* The number of entries that have not expired. */
gboolean store_size(Store *store, guint64 *size, GError **error);

/* Where the key's newest record lies and what state it is in, as lines of "name: value". */
char *store_debug_info(Store *store, Slice key, GError **error);

/* Iteration, in key order. An entry that is there throughout is seen exactly once, whatever else
 * changes. An iterator holds no lock between calls, and belongs to one thread at a time. */

typedef struct StoreIterator StoreIterator;
typedef gboolean (*StoreFilter)(void *data, Slice key, const RecordInfo *info);

StoreIterator *store_iterate(Store *store, Slice prefix, StoreFetch fetch);
void store_iterator_free(StoreIterator *iterator);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(StoreIterator, store_iterator_free)

/* Skips what `filter` refuses, without reading the log for it. */
void store_iterator_filter(StoreIterator *iterator, StoreFilter filter, void *data);

/* Goes on from the first key that is not below `key`. */
void store_iterator_seek(StoreIterator *iterator, Slice key);

/* After a seek: has the index asked for `count` keys at once. */
void store_iterator_expect(StoreIterator *iterator, guint count);

/* Sets `entry` to the next one, valid until the next call, or to NULL at the end. After
 * ERROR_DAMAGED, `entry` has the key and info of the damaged one, and iteration can go on. */
gboolean store_iterator_next(StoreIterator *iterator, const StoreEntry **entry, GError **error);

/* Expiry */

/* Deletes what has expired, by compare-and-set, and tells `listener`, which may be NULL. */
typedef void (*StorePurgeListener)(void *data, Slice key);
gboolean store_purge(Store *store, StorePurgeListener listener, void *data, GError **error);

/* No entry expires before this time; G_MAXINT64 if none expires. */
gint64 store_next_expiry_ms(Store *store);

/* For a purge of the caller's own: forget that time, walk the entries, and note the expiry of each
 * one that stays. */
void store_forget_expiry(Store *store);
void store_note_expiry(Store *store, gint64 expires_ms);

/* Upkeep */

/* Rewrites every log file that holds dead records, and returns when their space is free. */
gboolean store_compact(Store *store, GError **error);

/* Does at once what the store's threads do unasked: syncs, and compacts the files that are due. */
gboolean store_maintain(Store *store, GError **error);

/* Gives cache memory back. */
void store_shed(Store *store);

/* The store as it is at one moment: sealed log files, synced, that stay on disk until the pin is
 * freed. Free it before closing the store. */
typedef struct StorePin StorePin;

StorePin *store_pin(Store *store, GError **error);
const Manifest *store_pin_manifest(const StorePin *pin);
void store_pin_free(StorePin *pin);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(StorePin, store_pin_free)

/* Figures */

/* The disk as the store's user sees it: within max_size, and less the room held back. */
gboolean store_space(Store *store, DiskSpace *space, GError **error);

/* Counters start at zero when the store is opened. */
typedef struct {
    guint64 entries_by_kind[HINT_KINDS]; /* those not purged yet included */
    guint64 live_bytes;                  /* records in the log that are still needed */
    guint64 dead_bytes;
    guint64 disk_bytes; /* log, summaries, index and reserve */
    guint64 index_bytes;
    guint64 log_files;
    guint64 appended_records;
    guint64 appended_bytes;
    guint64 syncs;
    guint64 append_queue_depth;
    guint64 index_queue_depth;
    guint64 compactions;
    guint64 compaction_copied_bytes;
    guint64 compaction_freed_bytes;
    guint64 index_rebuilds;
    SoftCacheStats node_cache;
    SoftCacheStats file_cache;
    gboolean read_only; /* by option, or after a failure */
} StoreStats;

gboolean store_stats(Store *store, StoreStats *stats, GError **error);
