/* What a mount has been asked to do: recent operations in a bounded FIFO buffer, and counts and
 * latencies of all of them. Thread-safe. With SIFS_ACTIVITY=off in the environment nothing is
 * recorded or counted, so that the cost can be measured. */
#pragma once

#include "fs/fs.h"

typedef struct Activity Activity;

typedef enum {
    OPERATION_LOOKUP,
    OPERATION_GETATTR,
    OPERATION_SETATTR,
    OPERATION_READLINK,
    OPERATION_MKNOD,
    OPERATION_MKDIR,
    OPERATION_SYMLINK,
    OPERATION_LINK,
    OPERATION_UNLINK,
    OPERATION_RMDIR,
    OPERATION_RENAME,
    OPERATION_CREATE,
    OPERATION_OPEN,
    OPERATION_READ,
    OPERATION_WRITE,
    OPERATION_FLUSH,
    OPERATION_RELEASE,
    OPERATION_FSYNC,
    OPERATION_FALLOCATE,
    OPERATION_LSEEK,
    OPERATION_READDIR,
    OPERATION_STATFS,
    OPERATION_GETXATTR,
    OPERATION_SETXATTR,
    OPERATION_LISTXATTR,
    OPERATION_REMOVEXATTR,
    OPERATION_COUNT,
} Operation;

/* "lookup", "getattr" and so on. */
const char *operation_name(Operation operation);

/* It starts threads, so fork first. The Fs must outlive it. */
Activity *activity_new(Fs *fs);
void activity_free(Activity *activity);

/* Recording */

/* A finished request. Its path is that of `ino`, and then `name` if that is not NULL. */
typedef struct {
    Operation operation;
    pid_t pid; /* or, as the kernel gives it, the id of one of its threads */
    guint64 ino;
    const char *name;
    guint64 named_ino;  /* what `name` was found or made to be; 0 if the request does not tell */
    guint64 new_parent; /* of a rename, with `new_name` */
    const char *new_name;
    guint64 bytes;
    gint64 started_ns; /* on CLOCK_MONOTONIC */
    gint64 latency_ns;
    int error_number;
} ActivityEvent;

/* On the path of every request, so it does as little as it can. It never calls the Fs and never
 * waits for what does, so any thread may call it with any lock held. */
void activity_record(Activity *activity, const ActivityEvent *event);

/* Call it before fs_forget, with no lock of the Fs held: paths are worked out later, when the Fs
 * may no longer know this one. */
void activity_forget(Activity *activity, guint64 ino);

/* Searching */

/* Zeroed, it matches everything. */
typedef struct {
    const char *path_prefix; /* of either path */
    pid_t pid;
    guint32 operations; /* a bit for each Operation */
    gboolean errors_only;
    gint64 slower_than_ns;
} ActivityQuery;

typedef struct {
    guint64 sequence; /* from 1, in the order in which requests finished */
    gint64 time_ns;   /* of its start, since 1970 */
    gint64 latency_ns;
    guint64 bytes;
    const char *path;     /* "." is the root, and "<inode N>" one whose name is not known */
    const char *new_path; /* of a rename; otherwise NULL */
    pid_t pid;
    Operation operation;
    int error_number;
} ActivityEntry;

/* Returns FALSE to end the search. It holds up eviction, so it must not block. */
typedef gboolean (*ActivityVisitor)(void *data, const ActivityEntry *entry);

/* How far a series of searches has got. Start it as {0}. */
typedef struct {
    guint64 sequence;
    guint64
        missed; /* requests since the first one seen that were not in the buffer in their turn */
} ActivityCursor;

/* Visits the matches past `cursor`, oldest first, and moves it. Call it with no lock of the Fs
 * held.
 */
void activity_search(Activity *activity, const ActivityQuery *query, ActivityCursor *cursor,
                     ActivityVisitor visit, void *data);

/* Empties the buffer. The figures below stay. */
void activity_clear(Activity *activity);

/* Figures, since the mount began */

enum {
    LATENCY_BUCKETS = 26
};

typedef struct {
    guint64 count;
    guint64 errors;
    guint64 bytes;
    guint64 total_latency_ns;
    guint64 max_latency_ns;
    /* Bucket i counts what took at most 2^i microseconds and fits no earlier bucket. The last has
     * no limit. */
    guint64 latencies[LATENCY_BUCKETS];
} OperationStats;

typedef struct {
    OperationStats operations[OPERATION_COUNT];
    guint64 last_sequence;
    guint64 buffer_bytes;
    guint64 dropped; /* counted, but left out of the buffer because its workers were behind */
} ActivityStats;

void activity_stats(Activity *activity, ActivityStats *stats);
