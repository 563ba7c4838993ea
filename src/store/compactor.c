#include "store/compactor.h"

#include "base/error.h"
#include "store/merge.h"
#include "store/store_private.h"

enum {
    MAX_SOURCES = 64,
    MAX_SOURCE_FILES_WORTH = 4, /* in one round, as a multiple of the file limit */
    SMALL_FILE_BYTES = 512 * 1024,
    SMALL_FILES_DUE = 16,
    WORTH_SEALING_BYTES = 64 * 1024,
    WORTH_RECLAIMING_BYTES = 4096,
    /* A tombstone dies when the last value that it hides is dropped, which takes a pass more. */
    FULL_PASSES = 3,
};

typedef enum {
    GOAL_DUE,        /* files past compaction_threshold, and a crowd of small ones */
    GOAL_ROOM,       /* the one file that gives the most room for the least */
    GOAL_EVERYTHING, /* every file with a dead record */
} Goal;

struct Compactor {
    Store *store;
    atomic_bool stopping;
    atomic_bool quiet;
    _Atomic guint64 rounds;
    _Atomic guint64 copied_bytes;
    _Atomic guint64 freed_bytes;

    GMutex pool_lock;
    GThreadPool *pool;

    GMutex turn;
    GHashTable *unreadable; /* numbers of files that only a repair can compact */
    GHashTable *refused;    /* and of those that met an I/O error, which come after all others */
    gboolean failure_reported;
};

typedef struct {
    Compactor *compactor;
    Goal goal;
    guint32 below_number; /* leaves files from this number on alone */
    gboolean seal_active; /* if it meets the goal too */
    gboolean merged;      /* result */
} Job;

typedef struct {
    ManifestFile file;
    FileUsage usage;
} Candidate;

static gboolean meets_goal(const Job *job, FileUsage usage)
{
    if (usage.dead_bytes == usage.total_bytes)
        return TRUE;
    if (job->goal == GOAL_DUE)
        return usage.dead_bytes &&
               (double)usage.dead_bytes >=
                   job->compactor->store->options.compaction_threshold * (double)usage.total_bytes;
    if (job->goal == GOAL_ROOM)
        return usage.dead_bytes > MIN(WORTH_RECLAIMING_BYTES, usage.total_bytes / 8);
    return usage.dead_bytes > 0;
}

static guint64 live_bytes(const Candidate *candidate)
{
    return candidate->usage.total_bytes - candidate->usage.dead_bytes;
}

static int compare_deadest_first(const void *left, const void *right)
{
    guint64 first = live_bytes(left) * ((const Candidate *)right)->file.length;
    guint64 second = live_bytes(right) * ((const Candidate *)left)->file.length;
    return (first > second) - (first < second);
}

static GArray *find_candidates(const Job *job, guint64 file_limit, gboolean refused_too)
{
    Store *store = job->compactor->store;
    g_autoptr(Manifest) manifest = log_set_manifest(store->log);
    GArray *candidates = g_array_new(FALSE, FALSE, sizeof(Candidate));
    g_autoptr(GArray) small = g_array_new(FALSE, FALSE, sizeof(Candidate));
    for (guint i = 0; i < manifest->files->len; i++) {
        ManifestFile file = g_array_index(manifest->files, ManifestFile, i);
        if (!file.length || file.number >= job->below_number ||
            g_hash_table_contains(job->compactor->unreadable, GUINT_TO_POINTER(file.number)) ||
            (!refused_too &&
             g_hash_table_contains(job->compactor->refused, GUINT_TO_POINTER(file.number))))
            continue;
        Candidate candidate = {file, file_stats_get(store->file_stats, file.number)};
        if (meets_goal(job, candidate.usage))
            g_array_append_val(candidates, candidate);
        else if (file.length < MIN(SMALL_FILE_BYTES, file_limit / SMALL_FILES_DUE))
            g_array_append_val(small, candidate);
    }
    /* Each stop and each snapshot seals a file, however little it holds. */
    if (job->goal != GOAL_ROOM && small->len >= SMALL_FILES_DUE)
        g_array_append_vals(candidates, small->data, small->len);
    g_array_sort(candidates, compare_deadest_first);
    return candidates;
}

static GArray *choose_sources(const Job *job)
{
    Store *store = job->compactor->store;
    guint64 file_limit = space_file_limit(store->space, log_set_bytes(store->log));
    guint64 output_limit = job->goal == GOAL_ROOM ? 0 : file_limit;
    g_autoptr(GArray) candidates = find_candidates(job, file_limit, FALSE);
    if (candidates->len == 0 && g_hash_table_size(job->compactor->refused)) {
        g_array_unref(candidates);
        candidates = find_candidates(job, file_limit, TRUE);
    }
    GArray *sources = g_array_new(FALSE, FALSE, sizeof(ManifestFile));
    guint64 live = 0;
    guint64 total = 0;
    for (guint i = 0; i < MIN(candidates->len, MAX_SOURCES); i++) {
        const Candidate *candidate = &g_array_index(candidates, Candidate, i);
        live += live_bytes(candidate);
        total += candidate->file.length;
        if (i > 0 && (live > output_limit || total > MAX_SOURCE_FILES_WORTH * file_limit))
            break;
        g_array_append_val(sources, candidate->file);
    }
    return sources;
}

static gboolean seal_active_if_worth_it(const Job *job, GError **error)
{
    Store *store = job->compactor->store;
    g_autoptr(LogPause) pause = log_appender_pause(store->appender);
    FileUsage usage = file_stats_get(store->file_stats, log_appender_active_file(pause).number);
    guint64 least_bytes = job->goal == GOAL_DUE ? WORTH_SEALING_BYTES : 1;
    return usage.dead_bytes < least_bytes || !meets_goal(job, usage) ||
           log_appender_seal(pause, error);
}

static gboolean merge_sources(Job *job, const GArray *sources, GError **error)
{
    Compactor *compactor = job->compactor;
    Merge merge = {
        .sources = (const ManifestFile *)sources->data,
        .source_count = sources->len,
        .give_up = &compactor->stopping,
    };
    if (!merge_run(compactor->store, &merge, error)) {
        if (merge.unreadable_file)
            g_hash_table_add(compactor->unreadable, GUINT_TO_POINTER(merge.unreadable_file));
        if (merge.refused_file)
            g_hash_table_add(compactor->refused, GUINT_TO_POINTER(merge.refused_file));
        return FALSE;
    }
    for (guint i = 0; i < sources->len; i++)
        compactor->freed_bytes += merge.sources[i].length;
    compactor->freed_bytes -= merge.copied_bytes;
    compactor->copied_bytes += merge.copied_bytes;
    compactor->rounds++;
    job->merged = TRUE;
    return TRUE;
}

static gboolean try_round(Store *store, Job *job, GError **error)
{
    job->merged = FALSE;
    if (!store_check_not_read_only(store, error) || !index_drain(store->index, error) ||
        (job->seal_active && !seal_active_if_worth_it(job, error)))
        return FALSE;
    g_autoptr(GArray) sources = choose_sources(job);
    if (sources->len == 0)
        return TRUE;

    g_autoptr(GError) failure = NULL;
    if (!merge_sources(job, sources, &failure) && error_is(failure, ENOSPC) && sources->len > 1) {
        g_clear_error(&failure);
        merge_sources(job, g_array_set_size(sources, 1), &failure);
    }
    SpaceUse use = store_space_use(store);
    if (store_check_not_read_only(store, NULL))
        space_refill(store->space, &use);
    return !failure || fail_with(error, failure);
}

/* Chooses again after a file is first refused, or one bad sector would stop all compaction. */
static gboolean run_round(Store *store, void *data, GError **error)
{
    Job *job = data;
    for (;;) {
        guint refused = g_hash_table_size(job->compactor->refused);
        g_autoptr(GError) failure = NULL;
        if (try_round(store, job, &failure))
            return TRUE;
        if (g_hash_table_size(job->compactor->refused) == refused)
            return fail_with(error, failure);
    }
}

/* Gives up the turn between rounds, for a write that waits for room. */
static gboolean run_job(Job *job, GError **error)
{
    do {
        g_autoptr(CompactorTurn) turn = compactor_take_turn(job->compactor);
        if (!store_with_index(job->compactor->store, run_round, job, error))
            return FALSE;
    } while (job->merged && !job->compactor->stopping);
    return TRUE;
}

static void work_unasked(void *task, void *data)
{
    Compactor *compactor = data;
    Job job = {compactor, GOAL_DUE, G_MAXUINT32, .seal_active = compactor->quiet};
    g_autoptr(GError) failure = NULL;
    if (!run_job(&job, &failure) && !compactor->failure_reported && !error_is(failure, ECANCELED) &&
        !error_is(failure, EROFS))
        env_report(&compactor->store->env, G_LOG_LEVEL_WARNING, "compaction failed: %s",
                   failure->message);
    compactor->failure_reported = failure != NULL;
}

Compactor *compactor_new(Store *store)
{
    Compactor *compactor = g_new0(Compactor, 1);
    compactor->store = store;
    compactor->unreadable = g_hash_table_new(NULL, NULL);
    compactor->refused = g_hash_table_new(NULL, NULL);
    g_mutex_init(&compactor->pool_lock);
    g_mutex_init(&compactor->turn);
    if (!store->env.manual && !store->options.read_only)
        compactor->pool = g_thread_pool_new(work_unasked, compactor, 1, TRUE, NULL);
    return compactor;
}

void compactor_stop(Compactor *compactor)
{
    compactor->stopping = TRUE;
    g_mutex_lock(&compactor->pool_lock);
    GThreadPool *pool = g_steal_pointer(&compactor->pool);
    g_mutex_unlock(&compactor->pool_lock);
    if (pool)
        g_thread_pool_free(pool, TRUE, TRUE);
}

void compactor_free(Compactor *compactor)
{
    g_hash_table_unref(compactor->unreadable);
    g_hash_table_unref(compactor->refused);
    g_mutex_clear(&compactor->pool_lock);
    g_mutex_clear(&compactor->turn);
    g_free(compactor);
}

void compactor_wake(Compactor *compactor, gboolean quiet)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&compactor->pool_lock);
    compactor->quiet = quiet;
    if (compactor->pool && g_thread_pool_unprocessed(compactor->pool) == 0)
        g_thread_pool_push(compactor->pool, compactor, NULL);
}

gboolean compactor_reclaim(Compactor *compactor, guint64 rounds)
{
    g_autoptr(CompactorTurn) turn = compactor_take_turn(compactor);
    Job job = {compactor, GOAL_ROOM, G_MAXUINT32, .seal_active = TRUE};
    if (compactor->rounds == rounds)
        store_with_index(compactor->store, run_round, &job, NULL);
    return compactor->rounds != rounds;
}

CompactorTurn *compactor_take_turn(Compactor *compactor)
{
    g_mutex_lock(&compactor->turn);
    return (CompactorTurn *)compactor;
}

void compactor_end_turn(CompactorTurn *turn)
{
    g_mutex_unlock(&((Compactor *)turn)->turn);
}

CompactorStats compactor_stats(const Compactor *compactor)
{
    return (CompactorStats){compactor->rounds, compactor->copied_bytes, compactor->freed_bytes};
}

gboolean store_compact(Store *store, GError **error)
{
    for (guint pass = 0; pass < FULL_PASSES; pass++) {
        if (!store_check_not_read_only(store, error) || (pass == 0 && !store_seal(store, error)))
            return FALSE;
        g_autoptr(Manifest) manifest = log_set_manifest(store->log);
        if (!run_job(&(Job){store->compactor, GOAL_EVERYTHING, .below_number = manifest->next_file},
                     error))
            return FALSE;
    }
    return TRUE;
}

gboolean store_maintain(Store *store, GError **error)
{
    Job job = {store->compactor, GOAL_DUE, G_MAXUINT32, .seal_active = TRUE};
    return store->options.read_only || (store_sync(store, error) && run_job(&job, error));
}
