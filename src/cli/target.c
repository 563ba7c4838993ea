#include "cli/target.h"

#include <unistd.h>

#include "cli/client.h"
#include "cli/job_streams.h"
#include "cli/mount_table.h"
#include "cli/paths.h"

enum {
    LOCK_WAIT_MS = 10000,
    /* Whoever has the lock may be a daemon that is starting, so its socket is tried this often. */
    LOCK_TRY_MS = 50,
    /* Output to a pipe waits for the store to close, up to this much, so that the next command of
     * the pipeline can open it. */
    PIPE_HOLD_BYTES = 16 * 1024 * 1024,
};

static void report_to_user(void *data, GLogLevelFlags level, const char *message)
{
    if (level & (G_LOG_LEVEL_ERROR | G_LOG_LEVEL_CRITICAL | G_LOG_LEVEL_WARNING))
        console_complain("%s", message);
}

StoreConfig target_store_config(const Options *options)
{
    StoreConfig config = {.env = env_default(), .options = options, .lock_wait_ms = LOCK_WAIT_MS};
    config.env.report = report_to_user;
    return config;
}

/* The store that `path` is, or is the mount point of. */
static char *find_store(const char *path, GError **error)
{
    g_autofree char *resolved = path_resolve(path, error);
    g_autoptr(MountTable) table = resolved ? mount_table_read(error) : NULL;
    if (!table)
        return NULL;
    const MountEntry *entry = mount_table_holding(table, resolved);
    if (entry && g_str_equal(entry->mount_point, resolved) && g_str_equal(entry->root, "/"))
        return g_strdup(entry->store_path);
    if (entry && !path_is_store(resolved)) {
        fail(error, EINVAL, "%s is inside the mount %s; give the mount point or the store, %s",
             path, entry->mount_point, entry->store_path);
        return NULL;
    }
    if (g_file_test(resolved, G_FILE_TEST_IS_REGULAR)) {
        fail(error, ENOTDIR, "%s is a file; the store or its mount point comes first", path);
        return NULL;
    }
    return g_steal_pointer(&resolved);
}

static gboolean fail_mounted(const char *path, const Client *client, GError **error)
{
    return fail(error, EBUSY, "the store %s is in use: it is mounted at %s", path,
                client->mount_point);
}

/* Either connects `client` or sets `fs`. */
static gboolean reach_store(const char *path, const StoreConfig *config, Client *client, Fs **fs,
                            GError **error)
{
    StoreConfig one_try = *config;
    one_try.lock_wait_ms = LOCK_TRY_MS;
    for (gint64 waited_ms = 0;; waited_ms += LOCK_TRY_MS) {
        if (!client_connect(client, path, error))
            return FALSE;
        if (client->channel)
            return TRUE;
        g_autoptr(GError) cause = NULL;
        *fs = fs_open(path, &one_try, &cause);
        if (*fs)
            return TRUE;
        if (!error_is(cause, EBUSY) || waited_ms >= config->lock_wait_ms)
            return fail_with(error, cause);
    }
}

Fs *target_open_unmounted(const char *path, const StoreConfig *config, GError **error)
{
    g_auto(Client) client = {0};
    Fs *fs = NULL;
    if (reach_store(path, config, &client, &fs, error) && !fs)
        fail_mounted(path, &client, error);
    return fs;
}

char *target_unmounted_store(const char *path, GError **error)
{
    g_autofree char *store = find_store(path, error);
    g_auto(Client) client = {0};
    if (!store || !client_connect(&client, store, error))
        return NULL;
    if (client.channel) {
        fail_mounted(store, &client, error);
        return NULL;
    }
    return g_steal_pointer(&store);
}

static gboolean is_pipe(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 && (S_ISFIFO(status.st_mode) || S_ISSOCK(status.st_mode));
}

/* Closes `fs`. */
static gboolean run_here(const Call *call, Fs *fs, gboolean writes, const Console *console,
                         GError **error)
{
    g_autoptr(GByteArray) output = g_byte_array_new();
    JobStreams streams = {
        .console = console,
        .output = output,
        .output_limit = is_pipe(console->output_fd) ? PIPE_HOLD_BYTES : CHANNEL_PIECE_BYTES,
    };
    Job job = {.call = call, .fs = fs, .streams = &streams};
    gboolean done = job_run(&job, writes, error);
    done = fs_close(fs, done ? error : NULL) && done;
    g_autoptr(GError) unwritten = NULL;
    if (job_flush(&streams, &unwritten))
        return done;
    /* Lost output comes first, as it does with a daemon: the body's error may say that all else
     * was written. */
    if (!done && error_is(unwritten, EPIPE))
        return FALSE;
    g_clear_error(error);
    return fail_with(error, unwritten);
}

/* A script whose mount is down must fail, not fill the mount point and keep the mount from coming
 * back. Mode 0700 passes: it may be a store that another command has just begun to make. */
static gboolean check_not_mount_point(const char *path, GError **error)
{
    struct stat status;
    if (stat(path, &status) != 0 || (status.st_mode & ACCESSPERMS) == S_IRWXU)
        return TRUE;
    g_autoptr(GDir) directory = g_dir_open(path, 0, NULL);
    return !directory || g_dir_read_name(directory) ||
           fail(error, ENOENT,
                "%s is empty: if it is a mount point, mount it; to make a store there, "
                "chmod it to 700",
                path);
}

Target target_of(const Call *call, TargetAccess access)
{
    return (Target){call_operand(call, 0), access, STDIN_FILENO, STDOUT_FILENO, PROGRESS_BYTES};
}

gboolean target_run(const Call *call, const Target *target, GError **error)
{
    gboolean may_create =
        target->access == TARGET_CREATE || target->access == TARGET_CREATE_PRIVATE;
    gboolean writes = may_create || target->access == TARGET_WRITE;
    g_auto(Options) options;
    options_init(&options);
    if (!call_options(call, &options, error))
        return FALSE;
    options.read_only |= !writes;
    StoreConfig config = target_store_config(&options);
    config.create = may_create;
    g_autofree char *store = find_store(target->path, error);
    if (!store || (target->access == TARGET_CREATE_PRIVATE && !check_not_mount_point(store, error)))
        return FALSE;

    gboolean creates = config.create && !path_is_store(store);
    g_auto(Client) client = {0};
    Fs *fs = NULL;
    if (target->access == TARGET_MOUNTED ? !client_connect(&client, store, error)
                                         : !reach_store(store, &config, &client, &fs, error))
        return FALSE;
    if (!client.channel && !fs)
        return fail(error, ENOTCONN, "%s is not mounted", target->path);
    /* The path may be mistyped, or a mount point that is no longer mounted. */
    if (fs && creates)
        console_complain("made a new store at %s", store);
    g_autoptr(ProgressBar) bar = progress_bar_new(call->command->name, target->progress_unit);
    Console console = {target->input_fd, target->output_fd, bar};
    return fs ? run_here(call, fs, writes, &console, error)
              : client_call(&client, call, writes, &console, error);
}

gboolean target_read(const Call *call, GError **error)
{
    Target target = target_of(call, TARGET_READ);
    return target_run(call, &target, error);
}

gboolean target_write(const Call *call, GError **error)
{
    Target target = target_of(call, TARGET_WRITE);
    return target_run(call, &target, error);
}
