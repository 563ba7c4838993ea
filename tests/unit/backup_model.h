/* What the tests of snapshots and backups share: small stores on the simulated disk, and a digest
 * by which to compare them. */
#pragma once

#include <criterion/criterion.h>

#include "archive/backup.h"
#include "archive/snapshot.h"
#include "base/checksum.h"
#include "base/error.h"
#include "fs/path.h"
#include "support/sim_disk.h"

#define SOURCE "/source"
#define COPY "/copy"
#define ARCHIVE "/archive"

static inline Fs *open_fs_in(Env env, const char *path, const char *option_text, gboolean create,
                             GError **error)
{
    g_auto(Options) options;
    options_init(&options);
    g_assert_true(options_parse(&options, option_text, NULL));
    return fs_open(path, &(StoreConfig){.env = env, .options = &options, .create = create}, error);
}

/* With log files so small that there are several. */
static inline Fs *open_fs(SimDisk *sim, const char *path)
{
    g_autoptr(GError) error = NULL;
    Fs *fs = open_fs_in(sim_disk_env(sim), path, "max_file_size=16K", TRUE, &error);
    g_assert_no_error(error);
    return fs;
}

static inline void close_fs(Fs *fs)
{
    g_autoptr(GError) error = NULL;
    fs_close(fs, &error);
    g_assert_no_error(error);
}

/* Writes files 0 up to `count` with noise that follows from `version`. */
static inline void put_files(Fs *fs, guint count, gsize length, guint64 version)
{
    for (guint64 file = 0; file < count; file++) {
        g_autofree char *path = g_strdup_printf("%u/%u", (guint)file % 3, (guint)file);
        g_autoptr(GByteArray) value = g_byte_array_new();
        while (value->len < length)
            append_fixed(value, hash64(slice_of(&file, sizeof file), version << 32 | value->len),
                         8);
        FsStep step = {.kind = FS_STEP_PUT, .path = path, .value = slice_of_array(value)};
        g_autoptr(GError) error = NULL;
        fs_apply(fs, &step, 1, &error);
        g_assert_no_error(error);
    }
}

/* Of every path and content. */
static inline guint64 digest_fs(Fs *fs)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(FsWalk) walk = fs_walk(fs, "", &error);
    guint64 digest = 1;
    const FsWalkEntry *found;
    while (!error && fs_walk_next(walk, &found, &error) && found) {
        g_autofree guint8 *value = NULL;
        gsize length = 0;
        if (S_ISREG(found->entry.type))
            fs_get(fs, found->path, GIB, &value, &length, &error);
        digest = hash64(slice_of(value, length), hash64(slice_of_string(found->path), digest));
    }
    g_assert_no_error(error);
    return digest;
}

/* 0 if there is no store, or one that is marked as unfinished. */
static inline guint64 digest_store(SimDisk *sim, const char *path)
{
    Env env = sim_disk_env(sim);
    g_autoptr(GError) error = NULL;
    Fs *fs = open_fs_in(env, path, "rw", FALSE, &error);
    g_autofree char *marker_path = g_build_filename(path, LAYOUT_INCOMPLETE, NULL);
    g_autoptr(DiskFile) marker = disk_open(&env.disk, marker_path, DISK_READ, NULL);
    if (!fs && (marker || error_is(error, ENOENT)))
        return 0;
    g_assert_no_error(error);
    g_assert_null(marker);
    guint64 digest = digest_fs(fs);
    close_fs(fs);
    return digest;
}

static inline gboolean exists(SimDisk *sim, const char *path)
{
    Env env = sim_disk_env(sim);
    g_autoptr(GPtrArray) names = disk_list(&env.disk, "/", NULL);
    return g_ptr_array_find_with_equal_func(names, path + 1, g_str_equal, NULL);
}

static inline int refuse_link(void *backend, const char *from, const char *to)
{
    return -EXDEV;
}

/* The disk as if each directory were a filesystem of its own. `ops` must outlive it. */
static inline Env env_without_links(SimDisk *sim, DiskOps *ops)
{
    Env env = sim_disk_env(sim);
    *ops = *env.disk.ops;
    ops->link = refuse_link;
    env.disk.ops = ops;
    return env;
}

static inline BackupSummary back_up(Fs *fs)
{
    BackupSummary summary;
    g_autoptr(GError) error = NULL;
    backup_create(fs, ARCHIVE, &(Meter){0}, &summary, &error);
    g_assert_no_error(error);
    return summary;
}

/* Only verifies if `path` is NULL. */
static inline gboolean restore(SimDisk *sim, guint number, const char *path, GError **error)
{
    Env env = sim_disk_env(sim);
    g_autoptr(Journal) archive = journal_open(&env.disk, ARCHIVE, JOURNAL_READ, error);
    g_autoptr(Catalogue) catalogue = archive ? catalogue_load(archive, error) : NULL;
    g_autoptr(Generation) generation = catalogue ? catalogue_read(catalogue, number, error) : NULL;
    if (!generation)
        return FALSE;
    return path ? backup_restore(archive, generation, &env.disk, path, &(Meter){0}, error)
                : backup_verify(archive, generation, &(Meter){0}, error);
}

/* 0 if there is no such generation. It leaves `sim` as it is. */
static inline guint64 digest_generation(SimDisk *sim, guint number)
{
    g_autoptr(SimDisk) scratch = sim_disk_crash(sim, SIM_KILL, 0);
    g_autoptr(GError) error = NULL;
    if (!restore(scratch, number, "/restored", &error) && error_is(error, ENOENT))
        return 0;
    g_assert_no_error(error);
    return digest_store(scratch, "/restored");
}
