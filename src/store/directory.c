#include "store/directory.h"

#include "base/checksum.h"
#include "base/error.h"
#include "base/file_header.h"
#include "log/layout.h"
#include "log/manifest_guess.h"
#include "store/checkpoint.h"

enum {
    LOCK_RETRY_US = 5000
};

/* A name need not be UTF-8, and may end in a newline. */
#define NAME_PATTERN_FLAGS (G_REGEX_RAW | G_REGEX_DOLLAR_ENDONLY)

typedef enum {
    FOUND_NOTHING,   /* or no more than a creation that was cut short leaves before a manifest */
    FOUND_NEW_STORE, /* a manifest, perhaps torn, but nothing else yet */
    FOUND_STORE,
    FOUND_INCOMPLETE,
} Found;

void claim_clear(Claim *claim)
{
    g_clear_pointer(&claim->manifest, manifest_free);
    g_clear_pointer(&claim->slots, manifest_slots_free);
    g_clear_pointer(&claim->lock, disk_close);
}

static gboolean has_name(GPtrArray *names, const char *name)
{
    return g_ptr_array_find_with_equal_func(names, name, g_str_equal, NULL);
}

/* None if the directory is absent. */
static GPtrArray *list_if_there(const Disk *disk, const char *path, GError **error)
{
    g_autoptr(GError) failure = NULL;
    GPtrArray *names = disk_list(disk, path, &failure);
    if (error_is(failure, ENOENT))
        return g_ptr_array_new();
    if (!names)
        fail_with(error, failure);
    return names;
}

static gboolean look_into_data(const Disk *disk, const char *path, gboolean *has_logs,
                               gboolean *has_others, GError **error)
{
    g_autofree char *data_path = g_build_filename(path, LAYOUT_DATA, NULL);
    g_autoptr(GError) failure = NULL;
    g_autoptr(GPtrArray) names = list_if_there(disk, data_path, &failure);
    *has_others |= !names;
    for (guint i = 0; names && i < names->len; i++) {
        guint32 number;
        *(layout_parse_log_name(names->pdata[i], &number) ? has_logs : has_others) = TRUE;
    }
    return names || error_is(failure, ENOTDIR) || fail_with(error, failure);
}

static gboolean look_into(const Disk *disk, const char *path, Found *found, GError **error)
{
    static const char *const first_names[] = {
        LAYOUT_LOCK, LAYOUT_DATA, LAYOUT_MANIFEST_0, LAYOUT_MANIFEST_1, "lost+found", NULL,
    };
    g_autoptr(GPtrArray) names = list_if_there(disk, path, error);
    gboolean has_logs = FALSE;
    gboolean has_others = FALSE;
    if (!names || !look_into_data(disk, path, &has_logs, &has_others, error))
        return FALSE;
    for (guint i = 0; i < names->len; i++)
        has_others |= !g_strv_contains(first_names, names->pdata[i]);
    gboolean has_manifest =
        has_name(names, LAYOUT_MANIFEST_0) || has_name(names, LAYOUT_MANIFEST_1);

    if (has_name(names, LAYOUT_INCOMPLETE))
        *found = FOUND_INCOMPLETE;
    else if (has_logs || (has_manifest && has_others))
        *found = FOUND_STORE;
    else if (has_others)
        return fail(error, ENOTEMPTY, "%s is not a sifs store, and it holds other files", path);
    else
        *found = has_manifest ? FOUND_NEW_STORE : FOUND_NOTHING;
    return TRUE;
}

static gboolean fail_no_store(const char *path, GError **error)
{
    return fail(error, ENOENT, "there is no sifs store at %s", path);
}

static gboolean wait_for_lock(DiskFile *file, const char *directory, gint64 deadline_us,
                              gboolean *waited, GError **error)
{
    for (*waited = FALSE;; *waited = TRUE) {
        g_autoptr(GError) failure = NULL;
        if (disk_lock(file, DISK_LOCK_TRY, &failure))
            return TRUE;
        if (!error_is(failure, EAGAIN))
            return fail_with(error, failure);
        if (g_get_monotonic_time() >= deadline_us)
            return fail(error, EBUSY, "%s is in use by another process", directory);
        g_usleep(LOCK_RETRY_US);
    }
}

/* Leaves `lock` NULL if there is no lock file and a reader cannot make one. */
static gboolean open_lock(const Disk *disk, const char *directory, gboolean read_only,
                          DiskFile **lock, GError **error)
{
    g_autofree char *path = g_build_filename(directory, LAYOUT_LOCK, NULL);
    g_autoptr(GError) failure = NULL;
    *lock = disk_open(disk, path, DISK_CREATE, &failure);
    if (read_only && (error_is(failure, EROFS) || error_is(failure, EACCES))) {
        g_clear_error(&failure);
        *lock = disk_open(disk, path, DISK_READ, &failure);
        if (error_is(failure, ENOENT))
            return TRUE;
    }
    return *lock || fail_with(error, failure);
}

/* A lock that had to be waited for is taken again by name: its holder may have been a destroy, and
 * a lock on a file that is removed keeps nobody out. */
static gboolean lock_store(const Disk *disk, const char *path, const StoreConfig *config,
                           DiskFile **lock, GError **error)
{
    gint64 deadline_us = g_get_monotonic_time() + config->lock_wait_ms * 1000;
    for (;;) {
        gboolean waited = FALSE;
        if (!open_lock(disk, path, config->options->read_only, lock, error) ||
            (*lock && !wait_for_lock(*lock, path, deadline_us, &waited, error)))
            return FALSE;
        if (!waited)
            return TRUE;
        g_clear_pointer(lock, disk_close);
    }
}

/* A store is there once it has a manifest. The rest is durable before that. */
static gboolean create_store(const Disk *disk, const char *path, Claim *claim, GError **error)
{
    g_autofree char *data_path = g_build_filename(path, LAYOUT_DATA, NULL);
    g_autofree char *absolute = g_canonicalize_filename(path, "/");
    g_autofree char *parent = g_path_is_absolute(path) ? g_path_get_dirname(absolute)
                                                       : g_build_filename(path, "..", NULL);
    g_autoptr(GError) failure = NULL;
    if (!disk_sync_directory(disk, parent, &failure) && !error_is(failure, EACCES))
        return fail_with(error, failure);
    claim->manifest = manifest_new();
    claim->in_step = TRUE;
    return disk_make_directory(disk, data_path, error) && disk_sync_directory(disk, path, error) &&
           manifest_save(claim->slots, claim->manifest, error);
}

static gboolean do_without_manifest(const Disk *disk, const char *path, const StoreConfig *config,
                                    const GError *cause, Claim *claim, GError **error)
{
    if (!config->salvage || !config->options->read_only)
        return fail(error, ERROR_DAMAGED, "%s: run sifs check --repair", cause->message);
    claim->manifest = manifest_guess(disk, path, error);
    return claim->manifest && (claim->manifest->files->len || fail_with(error, cause));
}

gboolean directory_claim(const Disk *disk, const char *path, const StoreConfig *config,
                         Claim *claim, GError **error)
{
    gboolean create = config->create && !config->options->read_only;
    Found found = FOUND_NOTHING;
    if (!look_into(disk, path, &found, error))
        return FALSE;
    if (found == FOUND_NOTHING && !create)
        return fail_no_store(path, error);
    if (found == FOUND_NOTHING && !disk_make_directory(disk, path, error))
        return FALSE;
    /* Whoever had the lock may have changed what is there. */
    if (found != FOUND_INCOMPLETE && (!lock_store(disk, path, config, &claim->lock, error) ||
                                      !look_into(disk, path, &found, error)))
        return FALSE;
    if (found == FOUND_INCOMPLETE)
        return fail(error, EINVAL,
                    "%s is incomplete: a snapshot, restore or destroy of it did not finish; "
                    "sifs destroy removes it",
                    path);

    g_autoptr(GError) failure = NULL;
    claim->slots = manifest_slots_new(disk, path, config->options->read_only);
    claim->manifest = manifest_load(claim->slots, &claim->in_step, &failure);
    if (claim->manifest)
        return TRUE;
    if (!error_is(failure, ERROR_DAMAGED))
        return fail_with(error, failure);
    if (found == FOUND_STORE)
        return do_without_manifest(disk, path, config, failure, claim, error);
    return create ? create_store(disk, path, claim, error) : fail_no_store(path, error);
}

char *directory_index_path(const char *path, const Options *options)
{
    return options->index_dir ? g_strdup(options->index_dir)
                              : g_build_filename(path, LAYOUT_INDEX, NULL);
}

DiskFile *directory_lock_index(const Disk *disk, const char *index_path, GError **error)
{
    g_autoptr(DiskFile) lock = NULL;
    gboolean waited;
    if (!disk_make_directory(disk, index_path, error) ||
        !open_lock(disk, index_path, FALSE, &lock, error) ||
        !wait_for_lock(lock, index_path, 0, &waited, error))
        return NULL;
    return g_steal_pointer(&lock);
}

typedef gboolean (*NameTest)(const char *name, const void *data);

static gboolean remove_matching(const Disk *disk, const char *directory, NameTest matches,
                                const void *data, GError **error)
{
    g_autoptr(GPtrArray) names = list_if_there(disk, directory, error);
    for (guint i = 0; names && i < names->len; i++) {
        g_autofree char *path = g_build_filename(directory, names->pdata[i], NULL);
        if (matches(names->pdata[i], data) && !disk_remove(disk, path, error))
            return FALSE;
    }
    return names != NULL;
}

static gboolean is_unlisted_log(const char *name, const void *manifest)
{
    guint32 number;
    return layout_parse_log_name(name, &number) && (!manifest || !manifest_find(manifest, number));
}

gboolean directory_remove_leftovers(const Disk *disk, const char *path, const Manifest *manifest,
                                    GError **error)
{
    g_autofree char *data_path = g_build_filename(path, LAYOUT_DATA, NULL);
    g_autoptr(GPtrArray) names = disk_list(disk, path, error);
    if (!names)
        return FALSE;
    if (!has_name(names, LAYOUT_DATA))
        return disk_make_directory(disk, data_path, error) &&
               disk_sync_directory(disk, path, error);
    return remove_matching(disk, data_path, is_unlisted_log, manifest, error);
}

gboolean directory_keep_original(const Disk *disk, const char *path, guint32 number, GError **error)
{
    g_autofree char *directory = g_build_filename(path, LAYOUT_DAMAGED, NULL);
    if (!disk_make_directory(disk, directory, error))
        return FALSE;
    for (LogPart part = LOG_PART_RECORDS; part <= LOG_PART_SUMMARY; part++) {
        g_autofree char *from = layout_log_path(path, number, part);
        g_autofree char *to = g_build_filename(directory, strrchr(from, '/'), NULL);
        g_autoptr(GError) failure = NULL;
        if (!disk_link(disk, from, to, &failure) && !error_is(failure, ENOENT) &&
            !error_is(failure, EEXIST))
            return fail_with(error, failure);
    }
    return disk_sync_directory(disk, directory, error) && disk_sync_directory(disk, path, error);
}

gboolean directory_keep_manifest(const Disk *disk, const char *path, const char *manifest_path,
                                 GError **error)
{
    g_autoptr(GError) failure = NULL;
    g_autoptr(DiskFile) original = disk_open(disk, manifest_path, DISK_READ, &failure);
    g_autoptr(GByteArray) bytes =
        original ? disk_read_all(original, MANIFEST_MAX_LENGTH, &failure) : NULL;
    if (!bytes)
        return error_is(failure, ENOENT) || fail_with(error, failure);

    g_autofree char *directory = g_build_filename(path, LAYOUT_DAMAGED, NULL);
    g_autofree char *copy_path = g_strdup_printf(
        "%s%s.%08x", directory, strrchr(manifest_path, '/'), checksum32(slice_of_array(bytes), 0));
    if (!disk_make_directory(disk, directory, error))
        return FALSE;
    g_autoptr(DiskFile) copy = disk_open(disk, copy_path, DISK_CREATE, error);
    return copy && disk_write(copy, slice_of_array(bytes), 0, error) && disk_sync(copy, error) &&
           disk_sync_directory(disk, directory, error) && disk_sync_directory(disk, path, error);
}

static gboolean is_kept_original(const char *name, const void *unused)
{
    return is_unlisted_log(name, NULL) ||
           g_regex_match_simple("^manifest\\.[01]\\.[0-9a-f]{8}$", name, NAME_PATTERN_FLAGS, 0);
}

static gboolean is_index_file(const char *name, const void *unused)
{
    return g_str_equal(name, CHECKPOINT_NAME) || g_str_equal(name, LAYOUT_LOCK) ||
           g_regex_match_simple("^(segment\\.[0-9]+|scratch\\.[[:alnum:]]{6})$", name,
                                NAME_PATTERN_FLAGS, 0);
}

/* A file that cannot be read is left to whoever needs it. */
static gboolean check_version(const Disk *disk, const char *directory, const char *name,
                              GError **error)
{
    g_autofree char *path = g_build_filename(directory, name, NULL);
    g_autoptr(DiskFile) file = disk_open(disk, path, DISK_READ, NULL);
    guint8 header[FILE_HEADER_LENGTH];
    g_autoptr(GError) failure = NULL;
    /* The version is looked at before the kind. */
    if (file && disk_read(file, header, sizeof header, 0, NULL))
        file_header_decode(slice_of(header, sizeof header), "    ", path, NULL, &failure);
    return !error_is(failure, ERROR_TOO_NEW) || fail_with(error, failure);
}

gboolean directory_check_versions(const Disk *disk, const char *path, const char *index_path,
                                  GError **error)
{
    g_autoptr(GPtrArray) names = disk_list(disk, index_path, NULL);
    for (guint i = 0; names && i < names->len; i++) {
        const char *name = names->pdata[i];
        if (is_index_file(name, NULL) && !g_str_equal(name, LAYOUT_LOCK) &&
            !check_version(disk, index_path, name, error))
            return FALSE;
    }
    return check_version(disk, path, LAYOUT_RESERVE, error);
}

static gboolean is_one_of(const char *name, const void *names)
{
    return g_strv_contains(names, name);
}

/* Leaves a directory that holds other things or is a mount point. */
static gboolean remove_directory(const Disk *disk, const char *path, GError **error)
{
    g_autoptr(GPtrArray) names = list_if_there(disk, path, error);
    if (names && names->len == 0)
        disk_remove(disk, path, NULL);
    return names != NULL;
}

static gboolean remove_subdirectory(const Disk *disk, const char *path, const char *name,
                                    NameTest matches, GError **error)
{
    g_autofree char *directory = g_build_filename(path, name, NULL);
    return remove_matching(disk, directory, matches, NULL, error) &&
           remove_directory(disk, directory, error);
}

static gboolean remove_outside_index(const Disk *disk, const char *index_path, GError **error)
{
    g_autoptr(DiskFile) lock = directory_lock_index(disk, index_path, error);
    return lock && remove_matching(disk, index_path, is_index_file, NULL, error);
}

/* The marker keeps a store that is half removed from being opened. */
static gboolean remove_store(const Disk *disk, const char *path, const Options *options,
                             GError **error)
{
    static const char *const own_names[] = {
        LAYOUT_MANIFEST_0, LAYOUT_MANIFEST_1, LAYOUT_RESERVE, LAYOUT_CONTROL, LAYOUT_LOCK, NULL,
    };
    g_autofree char *reserve_path = g_build_filename(path, LAYOUT_RESERVE, NULL);
    g_autofree char *marker_path = g_build_filename(path, LAYOUT_INCOMPLETE, NULL);
    if (!disk_remove(disk, reserve_path, error))
        return FALSE;
    DiskFile *marker = disk_open(disk, marker_path, DISK_CREATE, error);
    if (!marker)
        return FALSE;
    disk_close(marker);
    return disk_sync_directory(disk, path, error) &&
           (!options->index_dir || remove_outside_index(disk, options->index_dir, error)) &&
           remove_subdirectory(disk, path, LAYOUT_INDEX, is_index_file, error) &&
           remove_subdirectory(disk, path, LAYOUT_DAMAGED, is_kept_original, error) &&
           remove_subdirectory(disk, path, LAYOUT_DATA, is_unlisted_log, error) &&
           remove_matching(disk, path, is_one_of, own_names, error) &&
           disk_sync_directory(disk, path, error) && disk_remove(disk, marker_path, error) &&
           remove_directory(disk, path, error);
}

gboolean store_destroy(const char *path, const StoreConfig *config, GError **error)
{
    const Disk *disk = &config->env.disk;
    Found found = FOUND_NOTHING;
    if (!look_into(disk, path, &found, error))
        return FALSE;
    if (found == FOUND_NOTHING)
        return fail_no_store(path, error);
    g_auto(Claim) claim = {0};
    if (!lock_store(disk, path, config, &claim.lock, error))
        return FALSE;

    g_autoptr(GError) failure = NULL;
    claim.slots = manifest_slots_new(disk, path, TRUE);
    claim.manifest = manifest_load(claim.slots, NULL, &failure);
    if (failure && !error_is(failure, ERROR_DAMAGED))
        return fail_with(error, failure);
    return remove_store(disk, path, config->options, error);
}
