#include "crash/recovery.h"

#include "store/verify.h"

/* One recovery in so many gets each of the costly checks. */
enum {
    NESTED_ONE_IN = 50,
    READ_ONLY_ONE_IN = 8,
    SECOND_CUT_ONE_IN = 3
};

#define MARKER "written after recovery"

typedef struct {
    const Program *program;
    GRand *random;
    RecoveryCounts *counts;
    SimDisk *disk;
    guint oldest; /* in the model's history */
    gboolean nested;
    GError *nested_failure;
} Recovery;

static gboolean one_in(const Recovery *recovery, gint32 count)
{
    return g_rand_int_range(recovery->random, 0, count) == 0;
}

static void close_quietly(Fs *fs)
{
    fs_close(fs, NULL);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Fs, close_quietly)

static Fs *open_on(const Recovery *recovery, SimDisk *disk, gboolean read_only, GError **error)
{
    Options options = recovery->program->options;
    options.read_only = read_only;
    StoreConfig config = {sim_disk_env(disk), &options, .create = !read_only};
    return fs_open(PROGRAM_STORE, &config, error);
}

static State *read_allowed(const Recovery *recovery, Fs *fs, GError **error)
{
    g_autoptr(State) found = state_read(fs, error);
    if (!found || !model_check(recovery->program->model, found, recovery->oldest,
                               program_now_ms(recovery->program), error))
        return NULL;
    return g_steal_pointer(&found);
}

/* A store that was still being made is not there to be read, which is as good as empty. */
static gboolean check_read_only(const Recovery *recovery, GError **error)
{
    g_autoptr(GError) failure = NULL;
    g_autoptr(Fs) fs = open_on(recovery, recovery->disk, TRUE, &failure);
    if (error_is(failure, ENOENT)) {
        g_autoptr(State) empty = state_new();
        return model_check(recovery->program->model, empty, recovery->oldest, 0, error);
    }
    g_autoptr(State) found = fs ? read_allowed(recovery, fs, &failure) : NULL;
    return found || fail(error, failure->code, "read-only: %s", failure->message);
}

/* What recovery shows must be as safe after a sync as what was written since. */
static gboolean check_second_cut(const Recovery *recovery, Fs *fs, GError **error)
{
    FsStep put = {FS_STEP_PUT, MARKER, .value = slice_of_string(MARKER)};
    if (one_in(recovery, 2) && !fs_apply(fs, &put, 1, error))
        return FALSE;
    g_autoptr(State) synced = store_sync(fs_store(fs), error) ? state_read(fs, error) : NULL;
    if (!synced)
        return FALSE;
    g_autoptr(SimDisk) disk =
        sim_disk_crash(recovery->disk, SIM_POWER_CUT, g_rand_int(recovery->random));
    g_autoptr(Fs) again = open_on(recovery, disk, FALSE, error);
    g_autoptr(State) found = again ? state_read(again, error) : NULL;
    g_autofree char *difference =
        found ? state_difference(found, &synced, 1, program_now_ms(recovery->program)) : NULL;
    if (difference)
        fail(error, BROKEN_PROMISE, "%s", difference);
    if (found && !difference)
        return TRUE;
    g_prefix_error(error, "after recovery, a sync and a power cut: ");
    return FALSE;
}

/* Bytes that were logged past a file's end must not appear when it grows. */
static gboolean check_growth(Fs *fs, const char *path, GError **error)
{
    g_autoptr(FsPath) resolved = fs_resolve(fs, path, error);
    if (!resolved)
        return FALSE;
    struct stat to = fs_path_stat(resolved)->st;
    gsize old_length = (gsize)to.st_size;
    to.st_size += 2 * FS_CHUNK_SIZE;
    g_autofree guint8 *content = NULL;
    gsize length;
    if (!fs_setattr(fs, to.st_ino, FS_SET_SIZE, &to, NULL, error) ||
        !fs_get(fs, path, GIB, &content, &length, error))
        return FALSE;
    for (gsize at = old_length; at < length; at++)
        if (content[at])
            return fail(error, BROKEN_PROMISE, "%s grew from %zu bytes, and byte %zu is not zero",
                        path, old_length, at);
    return TRUE;
}

static gboolean remove_path(Fs *fs, const char *path, GError **error)
{
    return fs_apply(fs, &(FsStep){FS_STEP_REMOVE, .path = path}, 1, error);
}

/* Once every file is removed, whatever else the store holds but the root was abandoned. */
static gboolean check_nothing_abandoned(const Recovery *recovery, Fs *fs, const State *found,
                                        GError **error)
{
    g_autoptr(GSList) deepest_first = NULL;
    for (GTreeNode *at = g_tree_node_first(found->entries); at; at = g_tree_node_next(at)) {
        const Entry *entry = g_tree_node_value(at);
        if (S_ISREG(entry->mode) && one_in(recovery, 2) &&
            !check_growth(fs, g_tree_node_key(at), error))
            return FALSE;
        deepest_first = g_slist_prepend(deepest_first, g_tree_node_key(at));
    }
    if (!fs_purge(fs, NULL, NULL, error) || !remove_path(fs, MARKER, error))
        return FALSE;
    for (const GSList *path = deepest_first; path; path = path->next)
        if (!remove_path(fs, path->data, error))
            return FALSE;
    if (!fs_settle(fs, error))
        return FALSE;

    g_autoptr(StoreIterator) keys = store_iterate(fs_store(fs), (Slice){0}, STORE_EXPIRED_TOO);
    const StoreEntry *entry;
    for (guint count = 0; store_iterator_next(keys, &entry, error); count++) {
        if (!entry)
            return TRUE;
        if (count || entry->key.data[0] != 'i')
            return fail(error, BROKEN_PROMISE, "a key of the kind '%c' was abandoned",
                        entry->key.data[0]);
    }
    return FALSE;
}

/* The index is not synced, so it may well be torn. Nothing else is worth a word. */
static gboolean check_no_damage_reported(SimDisk *disk, GError **error)
{
    g_autofree char *reports = sim_disk_reports(disk);
    return !g_regex_match_simple("^(?!rebuilding the index).", reports, G_REGEX_MULTILINE, 0) ||
           fail(error, BROKEN_PROMISE, "a crash was taken for damage: %s", reports);
}

static gboolean crash_and_recover(const Recovery *parent, SimCrash crash, GError **error);

static void crash_in_recovery(void *data, SimCall call, const char *path)
{
    Recovery *recovery = data;
    if (!(call & SIM_CHANGES) || recovery->nested_failure)
        return;
    Recovery nested = *recovery;
    nested.nested = TRUE;
    recovery->counts->points_in_recovery++;
    SimCrash crash = one_in(recovery, 4) ? SIM_KILL : SIM_POWER_CUT;
    if (!crash_and_recover(&nested, crash, &recovery->nested_failure))
        g_prefix_error(&recovery->nested_failure, "in recovery, before %s %s, ",
                       sim_call_name(call), path);
}

static gboolean recover(Recovery *recovery, GError **error)
{
    if (one_in(recovery, READ_ONLY_ONE_IN) && !check_read_only(recovery, error))
        return FALSE;
    if (!recovery->nested && one_in(recovery, NESTED_ONE_IN))
        sim_disk_observe(recovery->disk, crash_in_recovery, recovery);
    g_autoptr(Fs) fs = open_on(recovery, recovery->disk, FALSE, error);
    g_autoptr(State) found = fs ? read_allowed(recovery, fs, error) : NULL;
    sim_disk_set_capacity(recovery->disk, sim_disk_used_bytes(recovery->disk) + GIB);
    gboolean settled = found && fs_settle(fs, error) && store_maintain(fs_store(fs), error);
    sim_disk_observe(recovery->disk, NULL, NULL);
    if (recovery->nested_failure) {
        g_clear_error(error);
        g_propagate_error(error, recovery->nested_failure);
        return FALSE;
    }
    return settled &&
           (!one_in(recovery, SECOND_CUT_ONE_IN) || check_second_cut(recovery, fs, error)) &&
           check_nothing_abandoned(recovery, fs, found, error) &&
           store_verify(fs_store(fs), error) && fs_close(g_steal_pointer(&fs), error) &&
           check_no_damage_reported(recovery->disk, error);
}

static gboolean crash_and_recover(const Recovery *parent, SimCrash crash, GError **error)
{
    g_autoptr(SimDisk) disk = sim_disk_crash(parent->disk, crash, g_rand_int(parent->random));
    Recovery recovery = *parent;
    recovery.disk = disk;
    if (crash == SIM_POWER_CUT)
        recovery.oldest = parent->program->model->synced;
    recovery.counts->points++;
    if (recover(&recovery, error))
        return TRUE;
    g_prefix_error(error, "%s: ", crash == SIM_KILL ? "a kill" : "a power cut");
    return FALSE;
}

gboolean recovery_check(const Program *program, SimCrash crash, GRand *random,
                        RecoveryCounts *counts, GError **error)
{
    Recovery running = {program, random, counts, program->disk,
                        .oldest = program->model->acknowledged};
    return crash_and_recover(&running, crash, error);
}
