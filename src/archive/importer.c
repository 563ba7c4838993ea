/* Entries become steps, which wait until there are enough for one fs_apply: one batch and one write
 * to the log. A small, plain file travels in its step. Anything else is built as an unnamed file
 * that its step gives a name, so no file is ever seen in part.
 *
 * A batch is all or nothing. If one fails because of an entry, its steps are made again one at a
 * time, so that only that entry is left out. */
#include "archive/importer.h"

#include "fs/path.h"
#include "fs/unnamed.h"

enum {
    BATCH_STEPS = 512,
    BATCH_VALUE_BYTES = 2 * 1024 * 1024,
    SMALL_FILE_BYTES = 128 * 1024,
};

#define SET_TIMES (FS_SET_ATIME | FS_SET_MTIME)
#define SET_ALL (FS_SET_MODE | FS_SET_UID | FS_SET_GID | SET_TIMES)

/* What a waiting step keeps alive. */
typedef struct {
    char *path;
    FsHandle *unnamed;
    FsPath *linked_to;
} Held;

typedef struct {
    struct timespec accessed;
    struct timespec modified;
    char path[];
} DirectoryTimes;

struct Importer {
    Fs *fs;
    const Transfer *transfer;
    FsStep steps[BATCH_STEPS];
    Held held[BATCH_STEPS];
    gsize count;
    guint8 values[BATCH_VALUE_BYTES];
    gsize value_bytes;

    /* Filling a directory changes its times, so they are set last. */
    GPtrArray *directories;
    guint64 left_out;
};

static void clear_xattr(void *data)
{
    ImportXattr *xattr = data;
    g_free(xattr->name);
    g_bytes_unref(xattr->value);
}

GArray *import_xattrs_new(void)
{
    GArray *xattrs = g_array_new(FALSE, FALSE, sizeof(ImportXattr));
    g_array_set_clear_func(xattrs, clear_xattr);
    return xattrs;
}

Importer *importer_new(Fs *fs, const Transfer *transfer)
{
    Importer *importer = g_new0(Importer, 1);
    importer->fs = fs;
    importer->transfer = transfer;
    importer->directories = g_ptr_array_new_with_free_func(g_free);
    return importer;
}

void importer_leave_out(Importer *importer, const char *path, const char *reason)
{
    transfer_warn(importer->transfer, "%s: not imported: %s", path, reason);
    importer->left_out++;
}

/* Whether the fault lies with an entry, rather than with the store. */
static gboolean blames_entry(const GError *failure)
{
    static const int codes[] = {EINVAL, ENAMETOOLONG, ENOTDIR, EISDIR, ENOTEMPTY,  ENOENT,
                                EPERM,  EMLINK,       EFBIG,   E2BIG,  EOPNOTSUPP, ERANGE};
    for (gsize i = 0; i < G_N_ELEMENTS(codes); i++) {
        if (error_is(failure, codes[i]))
            return TRUE;
    }
    return FALSE;
}

/* Leaves the entry out and goes on, or passes the failure on. */
static gboolean survive(Importer *importer, const char *path, const GError *failure, GError **error)
{
    if (!blames_entry(failure))
        return fail(error, failure->code, "%s: %s", path, failure->message);
    importer_leave_out(importer, path, failure->message);
    return TRUE;
}

static gboolean apply_alone(Importer *importer, FsStep *step, GError **error)
{
    g_autoptr(GError) failure = NULL;
    if (fs_apply(importer->fs, step, 1, &failure))
        return TRUE;
    if (error_is(failure, step->kind == FS_STEP_DIRECTORY ? ENOTDIR : EISDIR)) {
        g_clear_error(&failure);
        FsStep replace[] = {{.kind = FS_STEP_REMOVE, .path = step->path}, *step};
        if (fs_apply(importer->fs, replace, G_N_ELEMENTS(replace), &failure))
            return TRUE;
    }
    return survive(importer, step->path, failure, error);
}

static gboolean apply_waiting(Importer *importer, GError **error)
{
    g_autoptr(GError) failure = NULL;
    if (importer->count == 0 || fs_apply(importer->fs, importer->steps, importer->count, &failure))
        return TRUE;
    /* Some may fit where all do not. */
    if (!blames_entry(failure) && !error_is(failure, ENOSPC))
        return fail_with(error, failure);
    for (gsize i = 0; i < importer->count; i++) {
        if (!apply_alone(importer, &importer->steps[i], error))
            return FALSE;
    }
    return TRUE;
}

static gboolean flush(Importer *importer, GError **error)
{
    gboolean applied = apply_waiting(importer, error);
    for (gsize i = 0; i < importer->count; i++) {
        Held *held = &importer->held[i];
        g_free(held->path);
        g_clear_pointer(&held->linked_to, fs_path_free);
        if (held->unnamed)
            fs_release(importer->fs, held->unnamed);
    }
    importer->count = 0;
    importer->value_bytes = 0;
    return applied;
}

static gboolean make_room(Importer *importer, GError **error)
{
    if (importer->count < BATCH_STEPS &&
        importer->value_bytes + SMALL_FILE_BYTES <= BATCH_VALUE_BYTES)
        return TRUE;
    return flush(importer, error) && importer->transfer->proceed(importer->transfer->data, error);
}

static void enqueue(Importer *importer, const char *path, FsStep step, Held held)
{
    g_assert(importer->count < BATCH_STEPS);
    step.path = held.path = g_strdup(path);
    importer->steps[importer->count] = step;
    importer->held[importer->count++] = held;
}

static FsStepAttributes attributes_of(const ImportEntry *entry)
{
    return (FsStepAttributes){.set = SET_ALL, .to = entry->st};
}

/* An attribute that the store does not take costs a warning, not the file. */
static gboolean set_xattrs(Importer *importer, const ImportEntry *entry, guint64 ino,
                           GError **error)
{
    for (guint i = 0; i < entry->xattrs->len; i++) {
        const ImportXattr *xattr = &g_array_index(entry->xattrs, ImportXattr, i);
        Slice value = {0};
        value.data = g_bytes_get_data(xattr->value, &value.length);
        g_autoptr(GError) failure = NULL;
        if (fs_set_xattr(importer->fs, ino, xattr->name, value, 0, &failure))
            continue;
        /* ENOSPC is also the answer to too many attributes on one file. */
        if (!blames_entry(failure) && !error_is(failure, ENOSPC))
            return fail_with(error, failure);
        transfer_warn(importer->transfer, "%s: attribute %s not imported: %s", entry->path,
                      xattr->name, failure->message);
    }
    return TRUE;
}

static gboolean add_directory(Importer *importer, const ImportEntry *entry, GError **error)
{
    FsStep step = {.kind = FS_STEP_DIRECTORY, .attributes = attributes_of(entry)};
    enqueue(importer, entry->path, step, (Held){0});
    gsize path_bytes = strlen(entry->path) + 1;
    DirectoryTimes *times = g_malloc(sizeof *times + path_bytes);
    times->accessed = entry->st.st_atim;
    times->modified = entry->st.st_mtim;
    memcpy(times->path, entry->path, path_bytes);
    g_ptr_array_add(importer->directories, times);
    if (entry->xattrs->len == 0)
        return TRUE;

    if (!flush(importer, error))
        return FALSE;
    /* If it is not there, it has just been left out. */
    g_autoptr(FsPath) made = fs_resolve(importer->fs, entry->path, NULL);
    return !made || set_xattrs(importer, entry, fs_path_stat(made)->st.st_ino, error);
}

static gboolean escapes(const char *path)
{
    for (const char *dots = path; (dots = strstr(dots, "..")); dots += 2) {
        if ((dots == path || dots[-1] == '/') && (dots[2] == '\0' || dots[2] == '/'))
            return TRUE;
    }
    return FALSE;
}

static gboolean add_link(Importer *importer, const ImportEntry *entry, GError **error)
{
    if (!flush(importer, error))
        return FALSE;
    g_autoptr(GError) failure = NULL;
    g_autoptr(FsPath) original = fs_resolve(importer->fs, entry->linked_to, &failure);
    if (!original) {
        g_prefix_error(&failure, "it is a link to %s: ", entry->linked_to);
        return survive(importer, entry->path, failure, error);
    }
    if (S_ISDIR(fs_path_stat(original)->st.st_mode)) {
        importer_leave_out(importer, entry->path, "it is a hard link to a directory");
        return TRUE;
    }
    FsStep step = {.kind = FS_STEP_PUT, .ino = fs_path_stat(original)->st.st_ino};
    enqueue(importer, entry->path, step, (Held){.linked_to = g_steal_pointer(&original)});
    return TRUE;
}

static gboolean next_piece(const ImportEntry *entry, Slice *piece, guint64 *offset, GError **error)
{
    if (!entry->read(entry->data, piece, offset, error))
        return FALSE;
    guint64 size = (guint64)entry->st.st_size;
    if (piece->length && (*offset > size || piece->length > size - *offset))
        return fail(error, EINVAL, "%s: its content goes past its size", entry->path);
    return TRUE;
}

static gboolean add_small_file(Importer *importer, const ImportEntry *entry, GError **error)
{
    gsize size = (gsize)entry->st.st_size;
    guint8 *value = memset(importer->values + importer->value_bytes, 0, size);
    for (;;) {
        Slice piece;
        guint64 offset;
        if (!next_piece(entry, &piece, &offset, error))
            return FALSE;
        if (piece.length == 0)
            break;
        memcpy(value + offset, piece.data, piece.length);
    }
    importer->value_bytes += size;
    FsStep step = {
        .kind = FS_STEP_PUT,
        .value = slice_of(value, size),
        .attributes = attributes_of(entry),
    };
    enqueue(importer, entry->path, step, (Held){0});
    return TRUE;
}

static gboolean stream_content(Importer *importer, const ImportEntry *entry, FsHandle *handle,
                               GError **error)
{
    for (guint64 end = 0;;) {
        Slice piece;
        guint64 offset;
        if (!next_piece(entry, &piece, &offset, error))
            return FALSE;
        if (piece.length == 0) {
            return end == (guint64)entry->st.st_size ||
                   fs_setattr(importer->fs, fs_handle_ino(handle), FS_SET_SIZE, &entry->st, NULL,
                              error);
        }
        if (!fs_write(importer->fs, handle, piece, offset, error)) {
            g_prefix_error(error, "%s: ", entry->path);
            return FALSE;
        }
        end = offset + piece.length;
        if (end > SMALL_FILE_BYTES && !importer->transfer->proceed(importer->transfer->data, error))
            return FALSE;
    }
}

static gboolean add_unnamed(Importer *importer, const ImportEntry *entry, GError **error)
{
    FsNew new = {
        .mode = entry->st.st_mode,
        .uid = entry->st.st_uid,
        .gid = entry->st.st_gid,
        .rdev = entry->st.st_rdev,
        .target = entry->target,
    };
    g_autoptr(GError) failure = NULL;
    FsHandle *handle = fs_create_for(importer->fs, entry->path, &new, &failure);
    if (!handle)
        return survive(importer, entry->path, failure, error);

    guint64 ino = fs_handle_ino(handle);
    if ((S_ISREG(new.mode) && !stream_content(importer, entry, handle, error)) ||
        !set_xattrs(importer, entry, ino, error)) {
        fs_release(importer->fs, handle);
        return FALSE;
    }
    FsStep step = {.kind = FS_STEP_PUT, .ino = ino, .attributes = attributes_of(entry)};
    enqueue(importer, entry->path, step, (Held){.unnamed = handle});
    return entry->st.st_size <= SMALL_FILE_BYTES || flush(importer, error);
}

static const char *find_fault(const ImportEntry *entry)
{
    if (escapes(entry->path))
        return "\"..\" in its name could lead out of the store";
    if (entry->linked_to)
        return escapes(entry->linked_to) ? "it is a hard link that leads out of the store" : NULL;
    if (S_ISREG(entry->st.st_mode) && (guint64)entry->st.st_size > FS_MAX_FILE_SIZE)
        return "it is too large";
    return NULL;
}

gboolean importer_add(Importer *importer, const ImportEntry *entry, GError **error)
{
    const char *fault = find_fault(entry);
    if (fault) {
        importer_leave_out(importer, entry->path, fault);
        return TRUE;
    }
    if (!make_room(importer, error))
        return FALSE;
    if (entry->linked_to)
        return add_link(importer, entry, error);
    if (S_ISDIR(entry->st.st_mode))
        return add_directory(importer, entry, error);
    if (S_ISREG(entry->st.st_mode) && entry->st.st_size <= SMALL_FILE_BYTES && !entry->has_holes &&
        entry->xattrs->len == 0)
        return add_small_file(importer, entry, error);
    return add_unnamed(importer, entry, error);
}

static gboolean set_directory_times(Importer *importer, GError **error)
{
    for (guint i = 0; i < importer->directories->len; i++) {
        const DirectoryTimes *times = importer->directories->pdata[i];
        if (!make_room(importer, error))
            return FALSE;
        /* It may have been left out, or replaced by a later entry. */
        g_autoptr(FsPath) directory = fs_resolve(importer->fs, times->path, NULL);
        if (!directory || !S_ISDIR(fs_path_stat(directory)->st.st_mode))
            continue;
        FsStep step = {.kind = FS_STEP_DIRECTORY, .attributes.set = SET_TIMES};
        step.attributes.to.st_atim = times->accessed;
        step.attributes.to.st_mtim = times->modified;
        enqueue(importer, times->path, step, (Held){0});
    }
    return flush(importer, error);
}

gboolean importer_finish(Importer *importer, GError *failure, GError **error)
{
    GError **own_error = failure ? NULL : error;
    gboolean finished = flush(importer, own_error) && set_directory_times(importer, own_error) &&
                        transfer_conclude(importer->left_out, "imported", own_error);
    g_ptr_array_unref(importer->directories);
    g_free(importer);
    if (failure)
        g_propagate_error(error, failure);
    return finished && !failure;
}
