/* A request is counted and copied into the open block, under one short lock. A block goes into the
 * FIFO buffer when it is full or someone searches, so the buffer's workers wake once in hundreds of
 * requests. They do the rest: analysis turns requests into entries with paths, and indexing sums a
 * block up so that a search can pass over it. If they fall behind, blocks are dropped and counted;
 * a request never waits for them. */
#include "fuse/activity.h"

#include "cache/fifo_buffer.h"
#include "fuse/activity_paths.h"

enum {
    BLOCK_EVENTS = 512,
    BLOCK_NAME_BYTES = 12 * 1024,
    BLOCK_SAVED_PATHS = 256,
    BACKLOG_BLOCKS = 24,
    CAPACITY_BYTES = 5 * 1024 * 1024,
    THREAD_SLOTS = 256,
};

/* The kernel uses a thread's id again, though rarely this soon. */
#define THREAD_TRUSTED_NS (10 * NS_PER_SECOND)

typedef struct {
    ActivityEvent events[BLOCK_EVENTS];
    char names[BLOCK_NAME_BYTES];
} Requests;

/* What holds for a whole block. */
typedef struct {
    guint32 operations;
    guint64 pid_bits;
    gboolean has_errors;
    gint64 max_latency_ns;
    Slice path_prefix;
} Summary;

typedef struct {
    guint64 first_sequence;
    guint count;
    gint64 epoch_offset_ns; /* from CLOCK_MONOTONIC to the time of day */

    Requests *requests; /* until it is analyzed */
    gsize name_bytes;
    guint saved_paths;

    ActivityEntry *entries;
    char *text; /* their paths */
    Summary summary;
} Block;

typedef struct {
    pid_t thread;
    pid_t process;
    gint64 learnt_ns;
} Thread;

struct Activity {
    gboolean off;
    FifoBuffer *buffer;
    ActivityPaths *paths;
    Thread threads[THREAD_SLOTS]; /* the analyzer's own */

    GMutex lock; /* for the rest */
    Block *open;
    ActivityStats stats;
};

const char *operation_name(Operation operation)
{
    static const char *const names[OPERATION_COUNT] = {
        [OPERATION_LOOKUP] = "lookup",       [OPERATION_GETATTR] = "getattr",
        [OPERATION_SETATTR] = "setattr",     [OPERATION_READLINK] = "readlink",
        [OPERATION_MKNOD] = "mknod",         [OPERATION_MKDIR] = "mkdir",
        [OPERATION_SYMLINK] = "symlink",     [OPERATION_LINK] = "link",
        [OPERATION_UNLINK] = "unlink",       [OPERATION_RMDIR] = "rmdir",
        [OPERATION_RENAME] = "rename",       [OPERATION_CREATE] = "create",
        [OPERATION_OPEN] = "open",           [OPERATION_READ] = "read",
        [OPERATION_WRITE] = "write",         [OPERATION_FLUSH] = "flush",
        [OPERATION_RELEASE] = "release",     [OPERATION_FSYNC] = "fsync",
        [OPERATION_FALLOCATE] = "fallocate", [OPERATION_LSEEK] = "lseek",
        [OPERATION_READDIR] = "readdir",     [OPERATION_STATFS] = "statfs",
        [OPERATION_GETXATTR] = "getxattr",   [OPERATION_SETXATTR] = "setxattr",
        [OPERATION_LISTXATTR] = "listxattr", [OPERATION_REMOVEXATTR] = "removexattr",
    };
    return names[operation];
}

G_STATIC_ASSERT(OPERATION_COUNT <= 32);

/* The workers' jobs */

/* A thread that has ended, or that /proc hides, stands for itself. */
static pid_t read_process_id(pid_t thread)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/status", thread);
    g_autofree char *status = NULL;
    const char *line =
        g_file_get_contents(path, &status, NULL, NULL) ? strstr(status, "\nTgid:") : NULL;
    return line ? (pid_t)g_ascii_strtoll(line + strlen("\nTgid:"), NULL, 10) : thread;
}

static pid_t process_of(Activity *activity, const ActivityEvent *event)
{
    if (event->pid <= 0)
        return 0;
    Thread *known = &activity->threads[event->pid % THREAD_SLOTS];
    if (known->thread != event->pid || event->started_ns - known->learnt_ns > THREAD_TRUSTED_NS)
        *known = (Thread){event->pid, read_process_id(event->pid), event->started_ns};
    return known->process;
}

/* Returns the offset of `path` in `text`. Requests come in runs on one file, which share a copy. */
static gsize add_path(GString *text, gsize *last, const GString *path)
{
    if (text->len - *last != path->len + 1 ||
        memcmp(text->str + *last, path->str, path->len) != 0) {
        *last = text->len;
        g_string_append_len(text, path->str, (gssize)path->len + 1);
    }
    return *last;
}

static gsize analyze_block(void *owner, void *item)
{
    Activity *activity = owner;
    Block *block = item;
    g_autofree Requests *requests = g_steal_pointer(&block->requests);
    g_autoptr(GString) text = g_string_sized_new(BLOCK_NAME_BYTES);
    g_autoptr(GString) path = g_string_new(NULL);
    g_autoptr(GString) new_path = g_string_new(NULL);
    gsize offsets[BLOCK_EVENTS][2];
    gsize last = 0;
    guint count = block->count;
    for (guint i = 0; i < count; i++) {
        const ActivityEvent *event = &requests->events[i];
        activity_paths_resolve(activity->paths, event, path, new_path);
        offsets[i][0] = add_path(text, &last, path);
        offsets[i][1] = event->new_name ? add_path(text, &last, new_path) : 0;
    }
    activity_paths_end_block(activity->paths, block->first_sequence + count - 1);

    block->text = g_memdup2(text->str, text->len);
    block->entries = g_new(ActivityEntry, count);
    for (guint i = 0; i < count; i++) {
        const ActivityEvent *event = &requests->events[i];
        block->entries[i] = (ActivityEntry){
            .sequence = block->first_sequence + i,
            .time_ns = event->started_ns + block->epoch_offset_ns,
            .latency_ns = event->latency_ns,
            .bytes = event->bytes,
            .path = block->text + offsets[i][0],
            .new_path = event->new_name ? block->text + offsets[i][1] : NULL,
            .pid = process_of(activity, event),
            .operation = event->operation,
            .error_number = event->error_number,
        };
    }
    return sizeof *block + count * sizeof(ActivityEntry) + text->len;
}

static guint64 pid_bit(pid_t pid)
{
    return (guint64)1 << ((guint)pid % 64);
}

static void narrow_prefix(Slice *prefix, const char *path)
{
    gsize shared = 0;
    while (shared < prefix->length && prefix->data[shared] == (guint8)path[shared])
        shared++;
    prefix->length = shared;
}

static void index_block(void *owner, void *item)
{
    Block *block = item;
    Summary summary = {.path_prefix = slice_of_string(block->entries[0].path)};
    for (guint i = 0; i < block->count; i++) {
        const ActivityEntry *entry = &block->entries[i];
        summary.operations |= 1U << entry->operation;
        summary.pid_bits |= pid_bit(entry->pid);
        summary.has_errors |= entry->error_number != 0;
        summary.max_latency_ns = MAX(summary.max_latency_ns, entry->latency_ns);
        narrow_prefix(&summary.path_prefix, entry->path);
        if (entry->new_path)
            narrow_prefix(&summary.path_prefix, entry->new_path);
    }
    block->summary = summary;
}

static void free_block(void *owner, void *item)
{
    Block *block = item;
    g_free(block->requests);
    g_free(block->entries);
    g_free(block->text);
    g_free(block);
}

Activity *activity_new(Fs *fs)
{
    Activity *activity = g_new0(Activity, 1);
    activity->off = g_strcmp0(g_getenv("SIFS_ACTIVITY"), "off") == 0;
    g_mutex_init(&activity->lock);
    activity->paths = activity_paths_new(fs);
    activity->buffer = fifo_buffer_new(&(FifoBufferConfig){
        .capacity_bytes = CAPACITY_BYTES,
        .max_backlog = BACKLOG_BLOCKS,
        .analyze = analyze_block,
        .index = index_block,
        .evict = free_block,
        .owner = activity,
    });
    return activity;
}

void activity_free(Activity *activity)
{
    fifo_buffer_free(activity->buffer);
    if (activity->open)
        free_block(activity, activity->open);
    activity_paths_free(activity->paths);
    g_mutex_clear(&activity->lock);
    g_free(activity);
}

/* Recording */

static Block *new_block(guint64 first_sequence)
{
    Block *block = g_new0(Block, 1);
    block->first_sequence = first_sequence;
    block->epoch_offset_ns = (g_get_real_time() - g_get_monotonic_time()) * 1000;
    block->requests = g_new(Requests, 1);
    return block;
}

/* Under the lock, so that blocks are put in order. If the buffer refuses, the block stays open. */
static gboolean submit(Activity *activity)
{
    if (activity->open && !fifo_buffer_put(activity->buffer, activity->open))
        return FALSE;
    activity->open = NULL;
    return TRUE;
}

static const char *copy_name(Block *block, const char *name)
{
    if (!name)
        return NULL;
    gsize length = strnlen(name, FS_NAME_MAX);
    char *copy = memcpy(block->requests->names + block->name_bytes, name, length);
    copy[length] = '\0';
    block->name_bytes += length + 1;
    return copy;
}

static gboolean is_full(const Block *block)
{
    return block->count == BLOCK_EVENTS ||
           block->name_bytes > BLOCK_NAME_BYTES - 2 * (FS_NAME_MAX + 1);
}

static void count_event(OperationStats *stats, const ActivityEvent *event)
{
    guint64 latency_ns = (guint64)MAX(event->latency_ns, 0);
    guint bucket = latency_ns <= 1000 ? 0 : g_bit_storage((latency_ns - 1) / 1000);
    stats->count++;
    stats->errors += event->error_number != 0;
    stats->bytes += event->bytes;
    stats->total_latency_ns += latency_ns;
    stats->max_latency_ns = MAX(stats->max_latency_ns, latency_ns);
    stats->latencies[MIN(bucket, LATENCY_BUCKETS - 1)]++;
}

void activity_record(Activity *activity, const ActivityEvent *event)
{
    if (activity->off)
        return;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&activity->lock);
    count_event(&activity->stats.operations[event->operation], event);

    guint64 sequence = ++activity->stats.last_sequence;
    if (!activity->open)
        activity->open = new_block(sequence);
    Block *block = activity->open;
    ActivityEvent *copy = &block->requests->events[block->count++];
    *copy = *event;
    copy->name = copy_name(block, event->name);
    copy->new_name = copy_name(block, event->new_name);
    activity_paths_expect(activity->paths, event->ino, sequence);
    if (event->new_name)
        activity_paths_expect(activity->paths, event->new_parent, sequence);

    if (is_full(block) && !submit(activity)) {
        activity->stats.dropped += block->count;
        free_block(activity, g_steal_pointer(&activity->open));
    }
}

void activity_forget(Activity *activity, guint64 ino)
{
    if (!activity_paths_save(activity->paths, ino))
        return;
    /* Forgets fill no block, so a flood of them would otherwise save paths without end. */
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&activity->lock);
    if (activity->open && ++activity->open->saved_paths >= BLOCK_SAVED_PATHS)
        submit(activity);
}

/* Searching */

typedef struct {
    const ActivityQuery *query;
    Slice path_prefix;
    ActivityVisitor visit;
    void *data;
    ActivityCursor *cursor;
} Search;

static gboolean block_may_match(const Search *search, const Summary *summary)
{
    const ActivityQuery *query = search->query;
    return (!query->operations || query->operations & summary->operations) &&
           (!query->pid || pid_bit(query->pid) & summary->pid_bits) &&
           (!query->errors_only || summary->has_errors) &&
           (!query->slower_than_ns || summary->max_latency_ns > query->slower_than_ns) &&
           (slice_has_prefix(summary->path_prefix, search->path_prefix) ||
            slice_has_prefix(search->path_prefix, summary->path_prefix));
}

static gboolean entry_matches(const ActivityQuery *query, const ActivityEntry *entry)
{
    return (!query->operations || query->operations & 1U << entry->operation) &&
           (!query->pid || query->pid == entry->pid) &&
           (!query->errors_only || entry->error_number) &&
           (!query->slower_than_ns || entry->latency_ns > query->slower_than_ns) &&
           (!query->path_prefix || g_str_has_prefix(entry->path, query->path_prefix) ||
            (entry->new_path && g_str_has_prefix(entry->new_path, query->path_prefix)));
}

static gboolean search_block(void *data, const void *item)
{
    Search *search = data;
    const Block *block = item;
    ActivityCursor *cursor = search->cursor;
    guint64 last_sequence = block->first_sequence + block->count - 1;
    if (last_sequence <= cursor->sequence)
        return TRUE;
    guint64 next = MAX(cursor->sequence + 1, block->first_sequence);
    if (cursor->sequence)
        cursor->missed += next - (cursor->sequence + 1);
    cursor->sequence = last_sequence;
    if (!block_may_match(search, &block->summary))
        return TRUE;
    for (; next <= last_sequence; next++) {
        const ActivityEntry *entry = &block->entries[next - block->first_sequence];
        if (entry_matches(search->query, entry) && !search->visit(search->data, entry)) {
            cursor->sequence = next;
            return FALSE;
        }
    }
    return TRUE;
}

/* Gets every request so far into the buffer, waiting for room where a request would not. */
static void flush(Activity *activity)
{
    for (;;) {
        g_mutex_lock(&activity->lock);
        gboolean submitted = submit(activity);
        g_mutex_unlock(&activity->lock);
        if (submitted)
            return;
        fifo_buffer_settle(activity->buffer);
    }
}

void activity_search(Activity *activity, const ActivityQuery *query, ActivityCursor *cursor,
                     ActivityVisitor visit, void *data)
{
    Search search = {
        .query = query,
        .path_prefix = slice_of_string(query->path_prefix ? query->path_prefix : ""),
        .visit = visit,
        .data = data,
        .cursor = cursor,
    };
    flush(activity);
    fifo_buffer_search(activity->buffer, search_block, &search);
}

void activity_clear(Activity *activity)
{
    flush(activity);
    fifo_buffer_clear(activity->buffer);
}

void activity_stats(Activity *activity, ActivityStats *stats)
{
    g_mutex_lock(&activity->lock);
    *stats = activity->stats;
    g_mutex_unlock(&activity->lock);
    stats->buffer_bytes = fifo_buffer_bytes(activity->buffer);
}
