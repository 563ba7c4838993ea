#include "crash/program.h"

#include <fcntl.h>
#include <stdio.h>

enum {
    FILE_MODE = S_IFREG | 0644
};

G_GNUC_PRINTF(2, 3) static void trace(const Program *program, const char *format, ...)
{
    if (!program->verbose)
        return;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_print("after state %u: %s\n", program->model->history->len - 1, text);
}

Program *program_new(guint32 seed, const char *options, gboolean verbose)
{
    Program *program = g_new0(Program, 1);
    program->disk = sim_disk_new(seed);
    program->model = model_new();
    program->open_files = g_ptr_array_new_with_free_func(g_free);
    program->resolved = g_ptr_array_new_with_free_func((GDestroyNotify)fs_path_free);
    program->verbose = verbose;
    trace(program, "options %s", options);

    g_autoptr(GError) error = NULL;
    g_autofree char *parent = g_path_get_dirname(PROGRAM_STORE);
    Env env = sim_disk_env(program->disk);
    options_init(&program->options);
    if (!options_parse(&program->options, options, &error) ||
        !disk_make_directory(&env.disk, parent, &error) ||
        !disk_sync_directory(&env.disk, "/", &error))
        g_error("%s", error->message);
    return program;
}

/* Frees the handles too. */
static gboolean close_store(Program *program, GError **error)
{
    g_ptr_array_set_size(program->open_files, 0);
    g_ptr_array_set_size(program->resolved, 0);
    return !program->fs || fs_close(g_steal_pointer(&program->fs), error);
}

static void abandon_disk(Program *program)
{
    sim_disk_observe(program->disk, NULL, NULL);
    close_store(program, NULL);
    sim_disk_free(program->disk);
}

void program_free(Program *program)
{
    abandon_disk(program);
    g_ptr_array_unref(program->open_files);
    g_ptr_array_unref(program->resolved);
    model_free(program->model);
    options_clear(&program->options);
    g_free(program);
}

gint64 program_now_ms(const Program *program)
{
    Env env = sim_disk_env(program->disk);
    return env_now_ms(&env);
}

static OpenFile *open_file_at(const Program *program, guint index)
{
    return program->open_files->pdata[index];
}

OpenFile *program_find_open(const Program *program, const ModelFile *file)
{
    for (guint i = 0; i < program->open_files->len; i++)
        if (open_file_at(program, i)->file == file)
            return open_file_at(program, i);
    return NULL;
}

static ModelFile *file_at(const Program *program, const char *path)
{
    return g_tree_lookup(program->model->names, path);
}

/* The inode number, or 0. */
static guint64 resolve(Program *program, const char *path, GError **error)
{
    FsPath *resolved = fs_resolve(program->fs, path, error);
    if (!resolved)
        return 0;
    g_ptr_array_add(program->resolved, resolved);
    return fs_path_stat(resolved)->st.st_ino;
}

static const char *last_name(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

static guint64 resolve_parent(Program *program, const char *path, GError **error)
{
    g_autofree char *parent = g_path_get_dirname(path);
    return resolve(program, parent, error);
}

static gboolean acknowledge(Program *program, gboolean succeeded)
{
    if (succeeded)
        model_acknowledge(program->model);
    if (!program->open_files->len)
        g_ptr_array_set_size(program->resolved, 0);
    return succeeded;
}

static gboolean acknowledge_synced(Program *program, gboolean succeeded)
{
    if (acknowledge(program, succeeded))
        model_note_sync(program->model);
    return succeeded;
}

static gboolean acknowledge_name(Program *program, gboolean succeeded, const FsStat *referenced)
{
    if (succeeded)
        fs_forget(program->fs, referenced->st.st_ino, 1);
    return acknowledge(program, succeeded);
}

static void expect_logged(Program *program, ModelFile *file)
{
    model_log(file);
    model_record(program->model, FALSE);
}

static void expect_open_files_logged(Program *program, gboolean replaced_too)
{
    for (guint i = 0; i < program->open_files->len; i++)
        if (replaced_too || !open_file_at(program, i)->file->replacing)
            model_log(open_file_at(program, i)->file);
    model_record(program->model, TRUE);
}

/* The store */

gboolean program_start(Program *program, GError **error)
{
    trace(program, "start");
    StoreConfig config = {sim_disk_env(program->disk), &program->options, .create = TRUE};
    program->fs = fs_open(PROGRAM_STORE, &config, error);
    return program->fs != NULL;
}

gboolean program_stop(Program *program, GError **error)
{
    trace(program, "stop");
    expect_open_files_logged(program, TRUE);
    for (guint i = 0; i < program->open_files->len; i++)
        open_file_at(program, i)->file->replacing = FALSE;
    return acknowledge_synced(program, close_store(program, error));
}

void program_abandon(Program *program)
{
    trace(program, "abandon");
    close_store(program, NULL);
}

void program_crash(Program *program, SimCrash crash, guint32 seed)
{
    trace(program, crash == SIM_KILL ? "kill" : "power cut");
    SimDisk *image = sim_disk_crash(program->disk, crash, seed);
    abandon_disk(program);
    program->disk = image;
    if (crash == SIM_POWER_CUT)
        program->model->acknowledged = program->model->synced;
}

/* Returns whether that logged the file. */
static gboolean release(Program *program, OpenFile *open)
{
    open->file->replacing = FALSE;
    gboolean logged = fs_release(program->fs, open->handle);
    g_ptr_array_remove(program->open_files, open);
    return logged;
}

void program_give_up(Program *program)
{
    trace(program, "give up");
    model_take_back(program->model);
    for (guint i = 0; i < program->open_files->len; i++)
        if (open_file_at(program, i)->file->replacing)
            model_log(open_file_at(program, i)->file);
    model_record(program->model, program->open_files->len > 0);
    while (program->open_files->len)
        release(program, open_file_at(program, 0));
    g_ptr_array_set_size(program->resolved, 0);
}

gboolean program_look(Program *program, guint oldest, GError **error)
{
    trace(program, "look");
    g_autoptr(State) found = state_read(program->fs, error);
    if (!found || !model_check(program->model, found, oldest, program_now_ms(program), error))
        return FALSE;
    model_adopt(program->model, found);
    return TRUE;
}

gboolean program_sync(Program *program, GError **error)
{
    trace(program, "sync");
    return acknowledge_synced(program, store_sync(fs_store(program->fs), error));
}

static gboolean settle(Program *program, GError **error)
{
    expect_open_files_logged(program, FALSE);
    return acknowledge(program, fs_settle(program->fs, error));
}

gboolean program_compact(Program *program, GError **error)
{
    trace(program, "compact");
    return settle(program, error) && store_compact(fs_store(program->fs), error);
}

gboolean program_pin(Program *program, GError **error)
{
    trace(program, "pin");
    if (!settle(program, error))
        return FALSE;
    g_autoptr(StorePin) pin = store_pin(fs_store(program->fs), error);
    return acknowledge_synced(program, pin != NULL);
}

gboolean program_clear(Program *program, GError **error)
{
    trace(program, "clear");
    g_tree_remove_all(program->model->names);
    model_record(program->model, FALSE);
    if (!acknowledge_synced(program, fs_clear(program->fs, error)))
        return FALSE;
    while (program->open_files->len)
        release(program, open_file_at(program, 0));
    return acknowledge(program, TRUE);
}

gboolean program_wait(Program *program, gint64 elapsed_ms, GError **error)
{
    trace(program, "wait %" G_GINT64_FORMAT " ms", elapsed_ms);
    sim_disk_advance_ms(program->disk, elapsed_ms);
    gint64 now_ms = program_now_ms(program);
    model_forget_expired(program->model, now_ms);
    for (guint i = 0; i < program->open_files->len; i++) {
        const OpenFile *open = open_file_at(program, i);
        if (now_ms >= open->opened_ms + program->options.replace_window_ms)
            open->file->replacing = FALSE;
    }
    expect_open_files_logged(program, FALSE);
    return acknowledge(program, fs_maintain(program->fs, error)) &&
           acknowledge_synced(program, store_maintain(fs_store(program->fs), error));
}

/* Content */

static FsHandle *create(Program *program, const char *path, GError **error)
{
    guint64 parent = resolve_parent(program, path, error);
    FsNew new = {.mode = FILE_MODE};
    FsStat stat;
    FsHandle *handle =
        parent ? fs_create(program->fs, parent, last_name(path), &new, &stat, error) : NULL;
    if (handle)
        fs_forget(program->fs, stat.st.st_ino, 1);
    return handle;
}

static FsHandle *open_existing(Program *program, const char *path, int flags, GError **error)
{
    guint64 ino = resolve(program, path, error);
    return ino ? fs_open_file(program->fs, ino, O_RDWR | flags, error) : NULL;
}

OpenFile *program_open(Program *program, const char *path, int flags, GError **error)
{
    ModelFile *file = file_at(program, path);
    trace(program, "%s %s%s", file ? "open" : "create", path, flags ? " with O_TRUNC" : "");
    FsHandle *handle =
        file ? open_existing(program, path, flags, error) : create(program, path, error);
    if (!handle)
        return NULL;
    if (!file || flags) {
        file = file ? file : model_add(program->model, path, FILE_MODE);
        file->replacing = TRUE;
        model_set_content(file, g_bytes_new(NULL, 0));
    }
    OpenFile open = {file, handle, .opened_ms = program_now_ms(program)};
    g_ptr_array_add(program->open_files, g_memdup2(&open, sizeof open));
    model_acknowledge(program->model);
    return open_file_at(program, program->open_files->len - 1);
}

/* The file's content, cut or padded to `length`. */
static guint8 *copy_content(const ModelFile *file, gsize length)
{
    guint8 *copy = g_malloc0(length + 1);
    gsize kept = MIN(length, g_bytes_get_size(file->content));
    encode_bytes(copy, slice_of(g_bytes_get_data(file->content, NULL), kept));
    return copy;
}

/* Returns the content from before. */
static GBytes *expect_content(Program *program, ModelFile *file, guint8 *content, gsize length)
{
    GBytes *before = g_bytes_ref(file->content);
    model_set_content(file, g_bytes_new_take(content, length));
    model_record(program->model, FALSE);
    return before;
}

/* A failed write may have been made in part, and closing a file that is being replaced logs it. */
static gboolean acknowledge_write(Program *program, OpenFile *open, GBytes *before,
                                  gboolean succeeded)
{
    if (!succeeded && open->file->replacing) {
        model_log(open->file);
        g_ptr_array_add(open->file->logged_contents, g_bytes_ref(before));
        open->file->replacing = FALSE;
    }
    return acknowledge(program, succeeded);
}

gboolean program_write(Program *program, OpenFile *open, GBytes *bytes, gsize offset,
                       GError **error)
{
    g_autoptr(GBytes) owned = bytes;
    Slice data = slice_of(g_bytes_get_data(owned, NULL), g_bytes_get_size(owned));
    trace(program, "write %zu bytes at %zu to inode %" G_GUINT64_FORMAT, data.length, offset,
          fs_handle_ino(open->handle));
    gsize length = MAX(g_bytes_get_size(open->file->content), offset + data.length);
    guint8 *content = copy_content(open->file, length);
    encode_bytes(content + offset, data);
    g_autoptr(GBytes) before = expect_content(program, open->file, content, length);
    return acknowledge_write(program, open, before,
                             fs_write(program->fs, open->handle, data, offset, error));
}

gboolean program_punch(Program *program, OpenFile *open, gsize offset, gsize length, GError **error)
{
    trace(program, "punch %zu bytes at %zu in inode %" G_GUINT64_FORMAT, length, offset,
          fs_handle_ino(open->handle));
    gsize size = g_bytes_get_size(open->file->content);
    guint8 *content = copy_content(open->file, size);
    memset(content + offset, 0, MIN(length, size - offset));
    g_autoptr(GBytes) before = expect_content(program, open->file, content, size);
    int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    return acknowledge_write(program, open, before,
                             fs_allocate(program->fs, open->handle, mode, offset, length, error));
}

gboolean program_truncate(Program *program, const char *path, gsize length, GError **error)
{
    trace(program, "truncate %s to %zu", path, length);
    ModelFile *file = file_at(program, path);
    OpenFile *open = program_find_open(program, file);
    guint64 ino = resolve(program, path, error);
    if (!ino)
        return FALSE;
    g_autoptr(GBytes) before = g_bytes_ref(file->content);
    model_set_content(file, g_bytes_new_take(copy_content(file, length), length));
    if (!open)
        model_log(file);
    model_record(program->model, FALSE);
    struct stat to = {.st_size = (off_t)length};
    gboolean done = fs_setattr(program->fs, ino, FS_SET_SIZE, &to, NULL, error);
    return open ? acknowledge_write(program, open, before, done) : acknowledge(program, done);
}

gboolean program_read(Program *program, OpenFile *open, GError **error)
{
    trace(program, "read inode %" G_GUINT64_FORMAT, fs_handle_ino(open->handle));
    GBytes *content = open->file->content;
    Slice expected = slice_of(g_bytes_get_data(content, NULL), g_bytes_get_size(content));
    g_autofree guint8 *found = g_malloc(expected.length + 1);
    gssize count = fs_read(program->fs, open->handle, found, expected.length + 1, 0, error);
    if (count >= 0 && !slice_equal(slice_of(found, (gsize)count), expected))
        return fail(error, BROKEN_PROMISE, "an open file does not read as it was written");
    return count >= 0;
}

gboolean program_flush(Program *program, OpenFile *open, GError **error)
{
    trace(program, "flush inode %" G_GUINT64_FORMAT, fs_handle_ino(open->handle));
    if (open->file->written)
        expect_logged(program, open->file);
    gboolean written;
    return acknowledge(program, fs_flush(program->fs, open->handle, &written, error));
}

gboolean program_fsync(Program *program, OpenFile *open, GError **error)
{
    trace(program, "commit inode %" G_GUINT64_FORMAT, fs_handle_ino(open->handle));
    expect_logged(program, open->file);
    return acknowledge(program, fs_commit(program->fs, fs_handle_ino(open->handle), error)) &&
           program_sync(program, error);
}

gboolean program_close(Program *program, OpenFile *open, GError **error)
{
    if (!program_flush(program, open, error))
        return FALSE;
    trace(program, "release inode %" G_GUINT64_FORMAT, fs_handle_ino(open->handle));
    ModelFile *file = open->file;
    gboolean owed = file->waiting && model_count_links(program->model, file);
    expect_logged(program, file);
    if (!release(program, open) && owed)
        return fail(error, ECANCELED, "a file was not logged at its release");
    return acknowledge(program, TRUE);
}

/* Names and attributes */

gboolean program_make(Program *program, const char *path, const char *target, GError **error)
{
    trace(program, "%s %s", target ? "symlink" : "mkdir", path);
    FsNew new = {.mode = target ? S_IFLNK | 0777 : S_IFDIR | 0755, .target = target};
    ModelFile *file = model_add(program->model, path, new.mode);
    model_set_content(file, g_bytes_new(target, target ? strlen(target) : 0));
    expect_logged(program, file);
    guint64 parent = resolve_parent(program, path, error);
    FsStat stat;
    return acknowledge_name(
        program, parent && fs_make(program->fs, parent, last_name(path), &new, &stat, error),
        &stat);
}

gboolean program_link(Program *program, const char *from, const char *to, GError **error)
{
    trace(program, "link %s to %s", from, to);
    ModelFile *file = file_at(program, from);
    expect_logged(program, file);
    g_tree_insert(program->model->names, g_strdup(to), file);
    model_record(program->model, FALSE);
    guint64 ino = resolve(program, from, error);
    guint64 parent = ino ? resolve_parent(program, to, error) : 0;
    FsStat stat;
    return acknowledge_name(
        program, parent && fs_link(program->fs, ino, parent, last_name(to), &stat, error), &stat);
}

gboolean program_remove(Program *program, const char *path, GError **error)
{
    trace(program, "remove %s", path);
    gboolean directory = S_ISDIR(file_at(program, path)->mode);
    g_tree_remove(program->model->names, path);
    model_record(program->model, FALSE);
    guint64 parent = resolve_parent(program, path, error);
    return acknowledge(program, parent && (directory ? fs_rmdir : fs_unlink)(
                                              program->fs, parent, last_name(path), error));
}

gboolean program_rename(Program *program, const char *from, const char *to, gboolean exchange,
                        GError **error)
{
    trace(program, "%s %s to %s", exchange ? "exchange" : "rename", from, to);
    model_log(file_at(program, from));
    if (exchange)
        model_log(file_at(program, to));
    model_record(program->model, TRUE);
    model_rename(program->model, from, to, exchange);
    model_record(program->model, FALSE);
    guint64 parent = resolve_parent(program, from, error);
    guint64 new_parent = parent ? resolve_parent(program, to, error) : 0;
    return acknowledge(program, new_parent && fs_rename(program->fs, parent, last_name(from),
                                                        new_parent, last_name(to),
                                                        exchange ? RENAME_EXCHANGE : 0, error));
}

gboolean program_chmod(Program *program, const char *path, mode_t permissions, GError **error)
{
    trace(program, "chmod %s to %o", path, permissions);
    ModelFile *file = file_at(program, path);
    guint64 ino = resolve(program, path, error);
    if (!ino)
        return FALSE;
    file->mode = (file->mode & S_IFMT) | permissions;
    if (!file->replacing || !file->waiting)
        expect_logged(program, file);
    struct stat to = {.st_mode = file->mode};
    return acknowledge(program, fs_setattr(program->fs, ino, FS_SET_MODE, &to, NULL, error));
}

gboolean program_apply(Program *program, FsStep *steps, gsize count, GError **error)
{
    for (const FsStep *step = steps; step < steps + count; step++) {
        gint64 ttl_ms = step->attributes.ttl_ms;
        if (step->kind == FS_STEP_REMOVE) {
            trace(program, "in a batch, remove %s", step->path);
            g_tree_remove(program->model->names, step->path);
            continue;
        }
        trace(program, "in a batch, put %zu bytes in %s, ttl %" G_GINT64_FORMAT, step->value.length,
              step->path, ttl_ms);
        ModelFile *file = model_add(program->model, step->path, FILE_MODE);
        file->expires_ms = ttl_ms ? program_now_ms(program) + ttl_ms : 0;
        model_set_content(file, g_bytes_new(step->value.data, step->value.length));
        model_log(file);
    }
    model_record(program->model, FALSE);
    return acknowledge(program, fs_apply(program->fs, steps, count, error));
}
