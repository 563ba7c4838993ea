/* Opening and closing.
 *
 * An open first only reads, so that a store it refuses stays untouched. Then it makes durable what
 * it found, removes what the manifest does not list, seals the file that a crash left active, and
 * rebuilds the index unless a checkpoint vouches for it. A crash in any of this leaves work that
 * the next open does again. */
#include "base/error.h"
#include "store/checkpoint.h"
#include "store/directory.h"
#include "store/store_private.h"

enum {
    CHECKPOINT_MAX_LENGTH = 256 * 1024 * 1024
};

static char *checkpoint_path(const Store *store)
{
    return g_build_filename(store->index_path, CHECKPOINT_NAME, NULL);
}

static gboolean make_log_room(void *data, gsize wanted_bytes)
{
    const Store *store = data;
    return store->space && space_make_room(store->space, wanted_bytes);
}

static gboolean make_index_room(void *data, gsize wanted_bytes)
{
    const Store *store = data;
    return !store->options.index_dir && space_make_index_room(store->space, wanted_bytes);
}

static Store *store_new(const char *path, const StoreConfig *config)
{
    Store *store = g_new0(Store, 1);
    store->path = g_strdup(path);
    options_copy(&store->options, config->options);
    store->index_path = directory_index_path(path, &store->options);
    store->salvage = config->salvage;
    store->env = store->log_env = store->index_env = config->env;
    store->log_env.disk.make_room = make_log_room;
    store->index_env.disk.make_room = make_index_room;
    store->log_env.disk.make_room_data = store->index_env.disk.make_room_data = store;
    store->file_stats = file_stats_new();
    gate_init(&store->gate);
    return store;
}

static void store_free(Store *store)
{
    g_clear_pointer(&store->memory_pressure, memory_pressure_stop);
    if (store->compactor)
        compactor_stop(store->compactor);
    g_clear_pointer(&store->syncer, log_syncer_free);
    g_clear_pointer(&store->compactor, compactor_free);
    g_clear_pointer(&store->appender, log_appender_free);
    g_clear_pointer(&store->index, index_free);
    g_clear_pointer(&store->log, log_set_free);
    g_clear_pointer(&store->space, space_free);
    g_clear_pointer(&store->index_lock, disk_close);
    g_clear_pointer(&store->lock, disk_close);
    file_stats_free(store->file_stats);
    gate_clear(&store->gate);
    options_clear(&store->options);
    g_free(store->saved_index_fault);
    g_free(store->scratch_path);
    g_free(store->index_path);
    g_free(store->path);
    g_free(store);
}

/* Damage or a bad sector is reported and lived with: it touches only the records in that file. */
static gboolean check_log_files(Store *store, const Manifest *manifest, GError **error)
{
    for (guint i = 0; i < manifest->files->len; i++) {
        const ManifestFile *file = &g_array_index(manifest->files, ManifestFile, i);
        for (LogPart part = LOG_PART_RECORDS; part <= LOG_PART_SUMMARY; part++) {
            g_autoptr(GError) failure = NULL;
            if (log_check_header(&store->env.disk, store->path, file, part, &failure))
                continue;
            if (!error_is(failure, ERROR_DAMAGED) && !error_is(failure, EIO))
                return fail_with(error, failure);
            env_report(&store->env, G_LOG_LEVEL_WARNING, "%s", failure->message);
        }
    }
    return TRUE;
}

static gboolean open_saved_index(Store *store, const Manifest *manifest, GError **error)
{
    g_autofree char *path = checkpoint_path(store);
    g_autoptr(DiskFile) file = disk_open(&store->env.disk, path, DISK_READ, error);
    g_autoptr(GByteArray) bytes = file ? disk_read_all(file, CHECKPOINT_MAX_LENGTH, error) : NULL;
    Checkpoint checkpoint = {.file_stats = store->file_stats};
    if (!bytes || !checkpoint_decode(slice_of_array(bytes), path, manifest, &checkpoint, error))
        return FALSE;
    IndexConfig config = store_index_config(store);
    /* It may be all that knows the keys in a gap, and must not go for want of an option. */
    if (store->salvage)
        index_take_shape(&config, checkpoint.index_state);
    store->next_expiry_ms = checkpoint.next_expiry_ms;
    store->index = index_open(&config, checkpoint.index_state, error);
    return store->index != NULL;
}

/* Leaves the index NULL if it has to be rebuilt. */
static gboolean reuse_index(Store *store, const Manifest *manifest, GError **error)
{
    g_autoptr(GError) failure = NULL;
    if (open_saved_index(store, manifest, &failure))
        return TRUE;
    if (error_is(failure, ERROR_TOO_NEW))
        return fail_with(error, failure);
    store->saved_index_fault =
        g_strdup(error_is(failure, ENOENT) ? "none was saved" : failure->message);
    if (manifest->files->len)
        env_report(&store->env, G_LOG_LEVEL_MESSAGE, "rebuilding the index of %s: %s", store->path,
                   store->saved_index_fault);
    return TRUE;
}

/* A read-only store borrows the machine's temporary directory, if it can. */
static char *choose_scratch_path(const Store *store)
{
    if (!store->options.read_only)
        return g_strdup(store->index_path);
    g_autoptr(DiskFile) trial = disk_open(&store->env.disk, g_get_tmp_dir(), DISK_SCRATCH, NULL);
    return g_strdup(trial ? g_get_tmp_dir() : store->path);
}

static gboolean recover_log(Store *store, Claim *claim, GError **error)
{
    const Disk *disk = &store->log_env.disk;
    Manifest *manifest = claim->manifest;
    gboolean read_only = store->options.read_only;
    gboolean stopped_cleanly = store->index && claim->in_step;
    if (!read_only && ((!stopped_cleanly && !manifest_settle(claim->slots, manifest, error)) ||
                       !directory_remove_leftovers(disk, store->path, manifest, error)))
        return FALSE;

    gboolean recovered = FALSE;
    for (guint i = 0; i < manifest->files->len; i++) {
        ManifestFile *file = &g_array_index(manifest->files, ManifestFile, i);
        if (file->length)
            continue;
        if (!log_recover(disk, store->path, read_only, file, &manifest->next_sequence, error))
            return FALSE;
        recovered = TRUE;
    }
    return !recovered || read_only || manifest_save(claim->slots, manifest, error);
}

static void on_tick(void *data, gboolean quiet)
{
    const Store *store = data;
    compactor_wake(store->compactor, quiet);
}

static void on_memory_pressure(void *data)
{
    store_shed(data);
}

static void start_log(Store *store, Claim *claim)
{
    guint64 next_sequence = claim->manifest->next_sequence;
    store->log = log_set_new(&store->log_env, store->path, g_steal_pointer(&claim->slots),
                             g_steal_pointer(&claim->manifest), store->options.open_files_limit);
    store->compactor = compactor_new(store);
    store->syncer = log_syncer_new(&store->env, store->log, on_tick, store);
    store->appender = log_appender_new(&(LogAppenderConfig){
        .log = store->log,
        .syncer = store->syncer,
        .space = store->space,
        .next_sequence = next_sequence,
        .admit = store_admit,
        .written = store_written,
        .owner = store,
    });
}

static gboolean start(Store *store, const StoreConfig *config, GError **error)
{
    gboolean writable = !store->options.read_only;
    g_auto(Claim) claim = {0};
    if (!directory_claim(&store->log_env.disk, store->path, config, &claim, error))
        return FALSE;
    store->lock = g_steal_pointer(&claim.lock);
    store->space = space_new(&store->env.disk, store->path, &store->options, error);
    if (!store->space || !check_log_files(store, claim.manifest, error) ||
        !directory_check_versions(&store->env.disk, store->path, store->index_path, error))
        return FALSE;
    if (writable &&
        !(store->index_lock = directory_lock_index(&store->log_env.disk, store->index_path, error)))
        return FALSE;
    store->scratch_path = choose_scratch_path(store);

    g_autofree char *checkpoint = checkpoint_path(store);
    if (!reuse_index(store, claim.manifest, error) ||
        (writable && !disk_remove(&store->env.disk, checkpoint, error)) ||
        !recover_log(store, &claim, error))
        return FALSE;
    start_log(store, &claim);
    if (!store->index && !store_rebuild_index(store, error))
        return FALSE;

    if (writable) {
        SpaceUse use = store_space_use(store);
        space_refill(store->space, &use);
        compactor_wake(store->compactor, FALSE);
    }
    if (!store->env.manual)
        store->memory_pressure = memory_pressure_watch(on_memory_pressure, store);
    return TRUE;
}

Store *store_open(const char *path, const StoreConfig *config, GError **error)
{
    /* GLib would keep the threads of a freed pool for the next, even if both are exclusive. After a
     * fork they are gone, and a pool that was promised them would never run or end. */
    g_thread_pool_set_max_unused_threads(0);
    Store *store = store_new(path, config);
    if (start(store, config, error))
        return store;
    store_free(store);
    return NULL;
}

static gboolean save_index(Store *store, GError **error)
{
    g_autoptr(GByteArray) state = g_byte_array_new();
    space_release_index_share(store->space);
    if (!index_save(store->index, state, error))
        return FALSE;

    g_autoptr(Manifest) manifest = log_set_manifest(store->log);
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    Checkpoint checkpoint = {store->file_stats, store->next_expiry_ms, slice_of_array(state)};
    checkpoint_encode(&checkpoint, manifest, bytes);
    g_autofree char *path = checkpoint_path(store);
    g_autoptr(DiskFile) file = disk_open(&store->log_env.disk, path, DISK_CREATE_NEW, error);
    return file && disk_write(file, slice_of_array(bytes), 0, error);
}

gboolean store_close(Store *store, GError **error)
{
    g_clear_pointer(&store->memory_pressure, memory_pressure_stop);
    compactor_stop(store->compactor);
    gboolean writable = !store->options.read_only;
    gboolean sealed = !writable || store_seal(store, error);

    /* Without the index nothing is lost, so that is no failure of the close. */
    g_autoptr(GError) failure = NULL;
    if (writable && sealed && store->index && !store->salvage && !save_index(store, &failure))
        env_report(&store->env, G_LOG_LEVEL_WARNING, "the index will be rebuilt: %s",
                   failure->message);
    store_free(store);
    return sealed;
}

const char *store_path(const Store *store)
{
    return store->path;
}

const Env *store_env(const Store *store)
{
    return &store->env;
}

const Options *store_options(const Store *store)
{
    return &store->options;
}

const char *store_scratch_path(const Store *store)
{
    return store->scratch_path;
}
