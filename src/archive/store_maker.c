#include "archive/store_maker.h"

#include "archive/pinned_log.h"
#include "base/checksum.h"
#include "base/error.h"

enum {
    WRITEBACK_STEP = 32 * PIECE_LENGTH
};

struct StoreMaker {
    const Disk *disk;
    char *path;
    const Manifest *manifest;
    gboolean made_directory;
    gboolean marked; /* the marker is there, and is ours */
    DiskFile *lock;  /* keeps `sifs destroy` off a store that is still being made */
    DiskFile *part;  /* the one being written */
};

static char *path_of(const StoreMaker *maker, const char *name)
{
    return g_build_filename(maker->path, name, NULL);
}

static gboolean remove_name(const StoreMaker *maker, const char *name, GError **error)
{
    g_autofree char *path = path_of(maker, name);
    return disk_remove(maker->disk, path, error);
}

static DiskFile *create_name(const StoreMaker *maker, const char *name, GError **error)
{
    g_autofree char *path = path_of(maker, name);
    return disk_open(maker->disk, path, DISK_CREATE_NEW, error);
}

static gboolean make_or_find_empty(StoreMaker *maker, GError **error)
{
    g_autoptr(GError) failure = NULL;
    g_autoptr(GPtrArray) names = disk_list(maker->disk, maker->path, &failure);
    if (error_is(failure, ENOENT)) {
        maker->made_directory = disk_make_directory(maker->disk, maker->path, error);
        return maker->made_directory;
    }
    if (error_is(failure, ENOTDIR))
        return fail(error, ENOTDIR, "%s is not a directory", maker->path);
    if (!names)
        return fail_with(error, failure);
    if (g_ptr_array_find_with_equal_func(names, LAYOUT_INCOMPLETE, g_str_equal, NULL))
        return fail(error, ENOTEMPTY,
                    "%s is not empty: it holds a snapshot or restore that has not finished; "
                    "'sifs destroy' removes it",
                    maker->path);
    gboolean is_new_filesystem = names->len == 1 && g_str_equal(names->pdata[0], "lost+found");
    if (names->len && !is_new_filesystem)
        return fail(error, ENOTEMPTY, "%s is not empty", maker->path);
    return disk_make_directory(maker->disk, maker->path, error);
}

/* M1. Of two makers that found the directory empty, only one can create the marker. */
static gboolean mark(StoreMaker *maker, GError **error)
{
    g_autoptr(DiskFile) marker = create_name(maker, LAYOUT_INCOMPLETE, error);
    if (!marker)
        return FALSE;
    maker->marked = TRUE;
    return disk_sync_directory(maker->disk, maker->path, error);
}

StoreMaker *store_maker_new(const Disk *disk, const char *path, const Manifest *manifest,
                            GError **error)
{
    g_autoptr(StoreMaker) maker = g_new(StoreMaker, 1);
    *maker = (StoreMaker){.disk = disk, .path = g_strdup(path), .manifest = manifest};
    if (!make_or_find_empty(maker, error) || !mark(maker, error))
        return NULL;
    maker->lock = create_name(maker, LAYOUT_LOCK, error);
    g_autofree char *data = path_of(maker, LAYOUT_DATA);
    if (!maker->lock || !disk_lock(maker->lock, DISK_LOCK_TRY, error) ||
        !disk_make_directory(disk, data, error))
        return NULL;
    return g_steal_pointer(&maker);
}

static gboolean remove_part(const StoreMaker *maker, const ManifestFile *file, LogPart part,
                            GError **error)
{
    g_autofree char *path = layout_log_path(maker->path, file->number, part);
    return disk_remove(maker->disk, path, error);
}

static gboolean remove_contents(const StoreMaker *maker)
{
    for (guint i = 0; i < maker->manifest->files->len; i++) {
        const ManifestFile *file = &g_array_index(maker->manifest->files, ManifestFile, i);
        if (!remove_part(maker, file, LOG_PART_RECORDS, NULL) ||
            !remove_part(maker, file, LOG_PART_SUMMARY, NULL))
            return FALSE;
    }
    return remove_name(maker, LAYOUT_MANIFEST_0, NULL) &&
           remove_name(maker, LAYOUT_MANIFEST_1, NULL) && remove_name(maker, LAYOUT_DATA, NULL) &&
           remove_name(maker, LAYOUT_LOCK, NULL) &&
           disk_sync_directory(maker->disk, maker->path, NULL);
}

void store_maker_free(StoreMaker *maker)
{
    g_clear_pointer(&maker->part, disk_close);
    /* Without the lock file, whatever else is there belongs to one who got there first. Whatever
     * cannot be removed stays behind the marker. */
    if (maker->marked && (!maker->lock || remove_contents(maker)))
        remove_name(maker, LAYOUT_INCOMPLETE, NULL);
    g_clear_pointer(&maker->lock, disk_close);
    if (maker->made_directory)
        disk_remove(maker->disk, maker->path, NULL);
    g_free(maker->path);
    g_free(maker);
}

static gboolean link_part(const StoreMaker *maker, const char *source, const ManifestFile *file,
                          LogPart part, GError **error)
{
    g_autofree char *from = layout_log_path(source, file->number, part);
    g_autofree char *to = layout_log_path(maker->path, file->number, part);
    return disk_link(maker->disk, from, to, error);
}

gboolean store_maker_link(StoreMaker *maker, const char *source, const ManifestFile *file,
                          gboolean *linked, GError **error)
{
    g_autoptr(GError) failure = NULL;
    *linked = link_part(maker, source, file, LOG_PART_RECORDS, &failure) &&
              link_part(maker, source, file, LOG_PART_SUMMARY, &failure);
    if (*linked)
        return TRUE;
    switch (failure->code) {
    case EXDEV:
    case EMLINK:
    case EPERM:
    case EOPNOTSUPP:
    case ENOSYS:
        return remove_part(maker, file, LOG_PART_RECORDS, error);
    default:
        return fail_with(error, failure);
    }
}

gboolean store_maker_write(StoreMaker *maker, const ManifestFile *file, LogPart part,
                           guint32 offset, Slice piece, GError **error)
{
    if (offset == 0) {
        g_assert(!maker->part);
        g_autofree char *path = layout_log_path(maker->path, file->number, part);
        maker->part = disk_open(maker->disk, path, DISK_CREATE_NEW, error);
    }
    if (!maker->part || !disk_write(maker->part, piece, offset, error))
        return FALSE;
    guint64 end = offset + piece.length;
    if (end < log_part_length(file, part)) {
        if (end % WRITEBACK_STEP == 0)
            disk_advise(maker->part, DISK_START_WRITEBACK, end - WRITEBACK_STEP, WRITEBACK_STEP);
        return TRUE;
    }
    g_autoptr(DiskFile) whole = g_steal_pointer(&maker->part);
    return disk_sync(whole, error);
}

/* M2. Saving the manifest for the first time also syncs the store's directory. */
static gboolean save_manifest(const StoreMaker *maker, GError **error)
{
    g_autofree char *data = path_of(maker, LAYOUT_DATA);
    g_autoptr(Manifest) manifest = manifest_copy(maker->manifest);
    manifest->store_id = random_id();
    g_autoptr(ManifestSlots) slots = manifest_slots_new(maker->disk, maker->path, FALSE);
    return disk_sync_directory(maker->disk, data, error) && manifest_save(slots, manifest, error);
}

/* M3. A parent that the user may not read cannot be synced. */
static gboolean sync_parent(const StoreMaker *maker, GError **error)
{
    g_autofree char *parent = g_path_get_dirname(maker->path);
    g_autoptr(GError) failure = NULL;
    return disk_sync_directory(maker->disk, parent, &failure) || error_is(failure, EACCES) ||
           fail_with(error, failure);
}

gboolean store_maker_finish(StoreMaker *maker, GError **error)
{
    g_assert(!maker->part);
    if (!save_manifest(maker, error) || !sync_parent(maker, error) ||
        !remove_name(maker, LAYOUT_INCOMPLETE, error))
        return FALSE;
    /* Taking it apart now, with no marker, could leave something that looks like a store. */
    maker->marked = FALSE;
    maker->made_directory = FALSE;
    return disk_sync_directory(maker->disk, maker->path, error);
}
