/* What the files of src/store share.
 *
 * Lock order: the Compactor's turn, the gate, the lead of the LogAppender, the turn to sync, then
 * the locks inside the LogSet, the Index and Space. */
#pragma once

#include <stdatomic.h>

#include "base/gate.h"
#include "cache/memory_pressure.h"
#include "index/index.h"
#include "store/compactor.h"
#include "store/log_appender.h"
#include "store/store.h"

struct Store {
    char *path;
    char *index_path;
    char *scratch_path;
    Options options;
    gboolean salvage;
    Env env;
    Env log_env; /* these two differ from `env` in how they make room on a full disk */
    Env index_env;
    DiskFile *lock;
    DiskFile *index_lock;

    Space *space;
    LogSet *log;
    FileStats *file_stats;
    LogSyncer *syncer;
    LogAppender *appender;
    Compactor *compactor;
    MemoryPressure *memory_pressure;

    /* Whoever uses the index is inside the gate; whoever replaces it is inside alone. */
    Gate gate;
    Index *index; /* NULL after a rebuild that failed */
    guint64 index_generation;
    char *saved_index_fault; /* why the open could not use the saved index, or NULL */

    /* Set by a check, so that it can go on: a record that the disk refuses reads as damaged. */
    gboolean refusal_is_damage;
    atomic_bool met_refusal;

    _Atomic gint64 next_expiry_ms;
    _Atomic guint64 appended_records;
    _Atomic guint64 appended_bytes;
    _Atomic guint64 index_rebuilds;
};

/* Runs `step` inside the gate. If it finds the index damaged, rebuilds that and runs it again. */
typedef gboolean (*StoreStep)(Store *store, void *data, GError **error);
gboolean store_with_index(Store *store, StoreStep step, void *data, GError **error);

IndexConfig store_index_config(Store *store);

/* An index of the whole log, in the scratch directory: that is the index's own, unless the store is
 * read-only. The caller is inside the gate alone. */
Index *store_build_index(Store *store, const IndexConfig *config, GError **error);

/* Replaces the index and FileStats by reading the log. The caller is inside the gate alone. */
gboolean store_rebuild_index(Store *store, GError **error);

/* The manifest, with the active file at the lengths that it has by now. */
Manifest *store_current_files(Store *store);

gboolean store_seal(Store *store, GError **error);

/* Inside the gate. */
SpaceUse store_space_use(Store *store);

/* The LogAppender's hooks. */
gboolean store_admit(void *owner, const Batch *batch, guint64 bytes, SpaceClaim claim,
                     GError **error);
void store_written(void *owner, const Record *record);

/* Reads into `entry` the record of `key` that its info points to. LOG_RETIRED if it has moved. */
gboolean store_read_record(Store *store, Slice key, StoreFetch fetch, StoreEntry *entry,
                           GError **error);

/* Whether `info` is that of an entry which `fetch` shows at the present time. */
gboolean store_shows(Store *store, const RecordInfo *info, StoreFetch fetch);
