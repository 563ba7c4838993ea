/* What the files of src/fs share.
 *
 * One gate guards the whole tree. A call that only reads is inside it with others, and one that
 * changes anything is inside alone. Nobody waits for a sync there, so the time inside is that of a
 * write to the page cache. Unless it says otherwise, a function of the private headers must be
 * called inside the gate, and alone if it changes something. */
#pragma once

#include <stdatomic.h>

#include "base/gate.h"
#include "cache/memory_pressure.h"
#include "fs/nodes.h"
#include "fs/path.h"
#include "fs/worker.h"

struct Fs {
    Store *store;
    const Env *env;
    const Options *options;
    Nodes *nodes;
    SoftCache *inodes;
    Worker *flusher; /* logs what is due; apart from the janitor, whose work may take long */
    Worker *janitor; /* cleans up and purges */
    MemoryPressure *memory_pressure;
    atomic_bool closing;

    GMutex handles_lock;
    GQueue handles;

    GMutex purge_lock; /* taken before the gate */
    _Atomic gint64 purge_not_before_ms;

    Gate gate;
    FsObserver observer;
    void *observer_data;
    GHashTable *deferred; /* the set of Inodes with changes that are not logged */
    GTree *created;       /* entry key -> Inode, of the files whose names are not logged */
    GTree *cleanups;      /* content id -> the Cleanup that is owed and that no Inode holds back */
    guint64 dirty_bytes;
    guint64 directory_moves;
};

/* For timeouts: a clock that does not jump, unless the Env has its own. Any thread may call it. */
gint64 fs_timer_ms(const Fs *fs);

/* Fails with ENOENT. */
gboolean fs_fail_absent(GError **error);

/* EINVAL or ENAMETOOLONG unless an entry can have `name`. */
gboolean fs_check_name(const char *name, GError **error);

/* Tells the observer, if a caller could be caching it. */
void fs_announce(Fs *fs, guint64 ino, const char *name);

/* store_apply and store_check_writable. On a full disk they do the cleanups and try again. */
gboolean fs_log(Fs *fs, const Batch *batch, GError **error);
gboolean fs_check_room(Fs *fs, gsize bytes, GError **error);

/* Has the janitor purge in time for an entry that expires then. */
void fs_schedule_purge(Fs *fs, gint64 expires_ms);

/* The workers' jobs. They enter the gate themselves. */
gint64 fs_run_flusher(void *data);
gint64 fs_run_janitor(void *data);

/* Logs every change, but to files being replaced. */
gboolean fs_log_deferred(Fs *fs, GError **error);

/* The file of a handle, if it may be changed through that. */
Inode *fs_handle_for_writing(FsHandle *handle, GError **error);

/* Has every open file give ESTALE. */
void fs_cut_off_handles(Fs *fs);

/* Releases every handle; from outside the gate. Fails if a file had to be given up. */
gboolean fs_release_all(Fs *fs, GError **error);

/* fs_listing_next, for a caller who is inside the gate. */
gboolean fs_listing_advance(FsListing *listing, const FsDirEntry **entry, GError **error);

/* Has a listing show the entries that have expired too. */
void fs_listing_show_expired(FsListing *listing);

/* The same for a walk of the whole tree. */
FsWalk *fs_walk_with_expired(Fs *fs);
