/* sifs put, get, rm, ls and inspect: files by key, with or without a mount. */
#include <fcntl.h>
#include <unistd.h>

#include "base/text.h"
#include "base/units.h"
#include "cli/console.h"
#include "cli/target.h"
#include "fs/path.h"
#include "fs/unnamed.h"

enum {
    PIECE_BYTES = 256 * 1024
};

/* Before the store is opened, or created. */
static gboolean check_keys(const Call *call, GError **error)
{
    for (guint i = 1; i < call->operands->len; i++) {
        g_auto(GStrv) names = fs_path_split(call_operand(call, i), error);
        if (!names)
            return blame_usage(error);
        if (!names[0])
            return fail(error, ERROR_USAGE, "the key '%s' is empty: it names no file",
                        call_operand(call, i));
    }
    return TRUE;
}

static gboolean read_keys(const Call *call, GError **error)
{
    return check_keys(call, error) && target_read(call, error);
}

static gboolean fail_absent(const char *key, GError **error)
{
    return fail(error, ENOENT, "%s: no such key", key);
}

/* put */

static gboolean parse_ttl(const Call *call, gint64 *ttl_ms, GError **error)
{
    const char *text = call_value(call, "ttl");
    return !text || lifetime_parse(text, ttl_ms, error) || blame_flag(error, "ttl");
}

static gboolean copy_in(Job *job, FsHandle *handle, GError **error)
{
    g_autofree guint8 *piece = g_malloc(PIECE_BYTES);
    for (guint64 offset = 0;;) {
        gssize count = job_read(job, piece, PIECE_BYTES, error);
        if (count <= 0)
            return count == 0;
        if (!fs_write(job->fs, handle, slice_of(piece, (gsize)count), offset, error))
            return FALSE;
        offset += (guint64)count;
    }
}

static gboolean put(Job *job, GError **error)
{
    const char *key = call_operand(job->call, 1);
    gint64 ttl_ms = 0;
    FsHandle *value =
        parse_ttl(job->call, &ttl_ms, error) ? fs_create_value(job->fs, key, error) : NULL;
    if (!value)
        return FALSE;
    gboolean stored =
        copy_in(job, value, error) && fs_put_value(job->fs, value, key, ttl_ms, error);
    fs_release(job->fs, value);
    return stored;
}

static gboolean run_put(const Call *call, GError **error)
{
    gint64 ttl_ms = 0;
    if (!check_keys(call, error) || !parse_ttl(call, &ttl_ms, error))
        return FALSE;
    /* The input may come from a command that needs the store first. */
    if (!isatty(STDIN_FILENO))
        console_await_input(&(Console){.input_fd = STDIN_FILENO}, -1);
    Target target = target_of(call, TARGET_CREATE_PRIVATE);
    return target_run(call, &target, error);
}

const Command command_put = {
    .name = "put",
    .operands = "TARGET KEY",
    .summary = "Store standard input under a key",
    .description =
        "The key is a path, and missing parents are made. The old value stays until the\n"
        "new one is whole. Creates the store if TARGET is absent, or is empty and has\n"
        "mode 0700.",
    .example = "sifs put cache.sifs tiles/12/2048/1361.png --ttl 7d < tile.png",
    .flags = (const Flag[]){{"ttl", 0, "TIME", "Lifetime, in place of the default"}, {0}},
    .takes_options = TRUE,
    .run = run_put,
    .body = put,
};

/* get */

static gboolean copy_out(Job *job, FsHandle *handle, GError **error)
{
    g_autofree guint8 *piece = g_malloc(PIECE_BYTES);
    for (guint64 offset = 0;; offset += PIECE_BYTES) {
        gssize count = fs_read(job->fs, handle, piece, PIECE_BYTES, offset, error);
        if (count < 0 || !job_write(job, slice_of(piece, (gsize)count), error))
            return FALSE;
        if (count < PIECE_BYTES)
            return TRUE;
    }
}

static gboolean get(Job *job, GError **error)
{
    const char *key = call_operand(job->call, 1);
    g_autoptr(GError) cause = NULL;
    g_autoptr(FsPath) path = fs_resolve(job->fs, key, &cause);
    if (!path)
        return error_is(cause, ENOENT) ? fail_absent(key, error) : fail_with(error, cause);
    const struct stat *status = &fs_path_stat(path)->st;
    if (!S_ISREG(status->st_mode))
        return fail(error, EINVAL, "%s is a %s, and has no value", key,
                    S_ISDIR(status->st_mode)   ? "directory"
                    : S_ISLNK(status->st_mode) ? "symbolic link"
                                               : "special file");
    FsHandle *handle = fs_open_file(job->fs, status->st_ino, O_RDONLY, error);
    if (!handle)
        return FALSE;
    gboolean copied = copy_out(job, handle, error);
    fs_release(job->fs, handle);
    return copied;
}

const Command command_get = {
    .name = "get",
    .operands = "TARGET KEY",
    .summary = "Write a key's value to standard output",
    .description = "Exits with status 1 if there is no such key.",
    .example = "sifs get cache.sifs tiles/12/2048/1361.png > tile.png",
    .takes_options = TRUE,
    .run = read_keys,
    .body = get,
};

/* rm */

static gboolean remove_key(Fs *fs, const char *key, GError **error)
{
    FsStep step = {.kind = FS_STEP_REMOVE, .path = key};
    if (fs_apply(fs, &step, 1, error))
        return step.existed || fail_absent(key, error);
    g_prefix_error(error, "%s: ", key);
    return FALSE;
}

/* As rm does, it goes on after a failure, and gives each its line. */
static gboolean remove_keys(Job *job, GError **error)
{
    g_autoptr(GError) last = NULL;
    for (guint i = 1; i < job->call->operands->len && !error_is(last, EROFS); i++) {
        g_autoptr(GError) cause = NULL;
        if (remove_key(job->fs, call_operand(job->call, i), &cause))
            continue;
        if (last)
            job_warn(job, "%s", last->message);
        g_clear_error(&last);
        last = g_steal_pointer(&cause);
    }
    return !last || fail_with(error, last);
}

static gboolean run_rm(const Call *call, GError **error)
{
    return check_keys(call, error) && target_write(call, error);
}

const Command command_rm = {
    .name = "rm",
    .operands = "TARGET KEY...",
    .summary = "Remove keys",
    .description =
        "Also removes a directory that is empty. If a key cannot be removed, the others\n"
        "still are, and the exit status is 1.",
    .example = "sifs ls -0 cache.sifs tiles/12/ | xargs -0r sifs rm cache.sifs --",
    .takes_options = TRUE,
    .run = run_rm,
    .body = remove_keys,
};

/* ls */

static gboolean print_key(Job *job, const char *key, gboolean raw, GError **error)
{
    if (raw)
        return job_write(job, slice_of(key, strlen(key) + 1), error);
    g_autofree char *escaped = text_escape(key);
    return job_print(job, error, "%s\n", escaped);
}

static gboolean list(Job *job, GError **error)
{
    const char *prefix = call_operand(job->call, 1);
    gboolean raw = call_has(job->call, "null");
    g_autoptr(FsWalk) walk = fs_walk(job->fs, prefix ? prefix : "", error);
    const FsWalkEntry *found = NULL;
    while (walk && fs_walk_next(walk, &found, error)) {
        if (!found)
            return TRUE;
        if (!S_ISDIR(found->entry.type) && !print_key(job, found->path, raw, error))
            return FALSE;
    }
    return FALSE;
}

const Command command_ls = {
    .name = "ls",
    .operands = "TARGET [PREFIX]",
    .summary = "List keys",
    .description = "Prints the path of everything but directories, one a line, with control\n"
                   "characters, backslashes and invalid UTF-8 escaped. The prefix a/b covers both\n"
                   "a/b/c and a/bc.",
    .example = "sifs ls cache.sifs tiles/12/",
    .flags = (const Flag[]){{"null", '0', NULL, "End each key with NUL, and escape nothing"}, {0}},
    .takes_options = TRUE,
    .run = target_read,
    .body = list,
};

/* inspect */

static gboolean inspect(Job *job, GError **error)
{
    const char *key = call_operand(job->call, 1);
    gboolean found = FALSE;
    g_autofree char *text = fs_inspect(job->fs, key, &found, error);
    return text && job_write(job, slice_of_string(text), error) &&
           (found || fail(error, ENOENT, "%s: no such key, or none that can be read", key));
}

const Command command_inspect = {
    .name = "inspect",
    .operands = "TARGET KEY",
    .summary = "Show where a key's record lies, and its state",
    .description = "Also describes a key that is deleted, expired or damaged, and then exits with\n"
                   "status 1. The output is for people, and may change.",
    .example = "sifs inspect cache.sifs tiles/12/2048/1361.png",
    .takes_options = TRUE,
    .run = read_keys,
    .body = inspect,
};
