/* Snapshots, backups and restores, on a disk that works. */
#include <fcntl.h>

#include "unit/backup_model.h"

static SimDisk *sim;
static Env env;
static Fs *source;

static void set_up(void)
{
    sim = sim_disk_new(1);
    env = sim_disk_env(sim);
    source = open_fs(sim, SOURCE);
    put_files(source, 40, 1000, 1);
}

static void tear_down(void)
{
    g_clear_pointer(&source, close_fs);
    sim_disk_free(sim);
}

TestSuite(backup, .init = set_up, .fini = tear_down);

static guint64 size_of(const char *path)
{
    g_autoptr(DiskFile) file = disk_open(&env.disk, path, DISK_READ, NULL);
    guint64 size;
    cr_assert(file && disk_size(file, &size, NULL));
    return size;
}

static void flip(const char *path, guint64 offset)
{
    g_autoptr(DiskFile) file = disk_open(&env.disk, path, DISK_WRITE, NULL);
    guint8 byte;
    cr_assert(file && disk_read(file, &byte, 1, offset, NULL));
    byte ^= 4;
    cr_assert(disk_write(file, slice_of(&byte, 1), offset, NULL));
}

static guint64 id_of(Fs *fs)
{
    g_autoptr(StorePin) pin = store_pin(fs_store(fs), NULL);
    return store_pin_manifest(pin)->store_id;
}

Test(backup, a_snapshot_shares_its_files_and_nothing_else)
{
    put_files(source, 400, 1000, 2);
    guint64 digest = digest_fs(source);
    guint64 used = sim_disk_used_bytes(sim);
    cr_assert(snapshot_create(source, COPY, &(Meter){0}, NULL));
    cr_assert_lt(sim_disk_used_bytes(sim), used + 64 * KIB);

    Fs *copy = open_fs(sim, COPY);
    cr_assert_neq(id_of(copy), id_of(source));
    put_files(source, 400, 900, 3);
    cr_assert(store_compact(fs_store(source), NULL));
    cr_assert_eq(digest_fs(copy), digest);

    digest = digest_fs(source);
    cr_assert(fs_clear(copy, NULL));
    close_fs(copy);
    g_clear_pointer(&source, close_fs);
    cr_assert_eq(digest_store(sim, SOURCE), digest);
}

Test(backup, a_snapshot_has_writes_that_were_not_logged_but_no_half_replaced_file)
{
    g_autoptr(FsPath) appended = fs_resolve(source, "0/0", NULL);
    g_autoptr(FsPath) replaced = fs_resolve(source, "1/1", NULL);
    FsHandle *append = fs_open_file(source, fs_path_stat(appended)->st.st_ino, O_RDWR, NULL);
    cr_assert(fs_write(source, append, slice_of_string("more"), 1000, NULL));
    guint64 digest = digest_fs(source);
    FsHandle *replace =
        fs_open_file(source, fs_path_stat(replaced)->st.st_ino, O_RDWR | O_TRUNC, NULL);
    cr_assert(fs_write(source, replace, slice_of_string("half"), 0, NULL));

    cr_assert(snapshot_create(source, COPY, &(Meter){0}, NULL));
    cr_assert_eq(digest_store(sim, COPY), digest);
    fs_release(source, append);
    fs_release(source, replace);
}

Test(backup, each_generation_restores_as_it_was)
{
    guint64 digests[7];
    for (guint number = 1; number < G_N_ELEMENTS(digests); number++) {
        put_files(source, 7 * number, 500, number);
        cr_assert(number != 3 || store_compact(fs_store(source), NULL));
        cr_assert(number != 5 || fs_clear(source, NULL));
        digests[number] = digest_fs(source);
        BackupSummary summary = back_up(source);
        cr_assert(summary.generation == number && !summary.follows_other_store);
    }
    for (guint number = 1; number < G_N_ELEMENTS(digests); number++) {
        cr_assert(restore(sim, number, NULL, NULL));
        cr_assert_eq(digest_generation(sim, number), digests[number]);
    }
    cr_assert_eq(digest_generation(sim, G_N_ELEMENTS(digests)), 0);
}

Test(backup, files_of_many_pieces_restore)
{
    Fs *large = open_fs_in(env, "/large", "max_file_size=64M", TRUE, NULL);
    put_files(large, 4, 900 * KIB, 1);
    back_up(large);
    cr_assert_eq(digest_generation(sim, 1), digest_fs(large));
    close_fs(large);
}

Test(backup, adds_only_what_the_archive_lacks)
{
    put_files(source, 1000, 1000, 2);
    BackupSummary full = back_up(source);
    cr_assert_eq(full.added_bytes, full.bytes);
    guint64 size = size_of(ARCHIVE);
    cr_assert_eq(back_up(source).added_bytes, 0);
    put_files(source, 10, 1000, 3);
    cr_assert_gt(back_up(source).added_bytes, 10000);
    cr_assert_lt(size_of(ARCHIVE), size + size / 20);
}

/* Both go on with files of the same numbers and lengths. */
Test(backup, a_store_and_its_diverged_snapshot_share_only_their_past)
{
    cr_assert(snapshot_create(source, COPY, &(Meter){0}, NULL));
    Fs *copy = open_fs(sim, COPY);
    guint64 digests[5];
    for (guint number = 1; number < G_N_ELEMENTS(digests); number++) {
        Fs *fs = number % 2 ? source : copy;
        put_files(fs, 3, 1000, 10 + number);
        digests[number] = digest_fs(fs);
        BackupSummary summary = back_up(fs);
        cr_assert_eq(summary.follows_other_store, number > 1);
        cr_assert(number == 1 || summary.added_bytes < 5000);
    }
    close_fs(copy);
    for (guint number = 1; number < G_N_ELEMENTS(digests); number++)
        cr_assert_eq(digest_generation(sim, number), digests[number]);
}

Test(backup, another_store_of_the_same_shape_shares_nothing)
{
    Fs *other = open_fs(sim, "/other");
    put_files(other, 40, 1000, 2);
    BackupSummary first = back_up(source);
    BackupSummary second = back_up(other);
    cr_assert(second.bytes == first.bytes && second.added_bytes == second.bytes);
    cr_assert_eq(digest_generation(sim, 1), digest_fs(source));
    cr_assert_eq(digest_generation(sim, 2), digest_fs(other));
    close_fs(other);
}

Test(backup, a_restored_store_goes_on_with_its_archive)
{
    back_up(source);
    put_files(source, 40, 1000, 2);
    cr_assert(store_compact(fs_store(source), NULL));
    back_up(source);
    cr_assert(restore(sim, 1, COPY, NULL));
    Fs *restored = open_fs(sim, COPY);
    cr_assert_neq(id_of(restored), id_of(source));
    cr_assert_eq(back_up(restored).added_bytes, 0);
    cr_assert_eq(digest_generation(sim, 3), digest_fs(restored));
    close_fs(restored);
}

Test(backup, a_directory_that_is_not_empty_is_left_alone)
{
    guint64 digest = digest_fs(source);
    back_up(source);
    cr_assert(restore(sim, 1, COPY, NULL));
    put_files(source, 1, 10, 2);
    back_up(source);
    g_autoptr(GError) from_restore = NULL;
    g_autoptr(GError) from_snapshot = NULL;
    cr_assert_not(restore(sim, 2, COPY, &from_restore));
    cr_assert_not(snapshot_create(source, COPY, &(Meter){0}, &from_snapshot));
    cr_assert(error_is(from_restore, ENOTEMPTY) && error_is(from_snapshot, ENOTEMPTY));
    cr_assert_eq(digest_store(sim, COPY), digest);
}

Test(backup, damage_in_the_store_is_named_and_not_backed_up)
{
    g_autoptr(StorePin) pin = store_pin(fs_store(source), NULL);
    guint32 number = g_array_index(store_pin_manifest(pin)->files, ManifestFile, 1).number;
    for (LogPart part = LOG_PART_RECORDS; part <= LOG_PART_SUMMARY; part++) {
        g_autofree char *path = layout_log_path(SOURCE, number, part);
        for (guint64 offset = 0; offset < size_of(path); offset += part ? 3 : 29) {
            flip(path, offset);
            g_autoptr(GError) error = NULL;
            cr_assert_not(backup_create(source, ARCHIVE, &(Meter){0}, &(BackupSummary){0}, &error));
            cr_assert(error_is(error, ERROR_DAMAGED) && strstr(error->message, path), "%s",
                      error->message);
            flip(path, offset);
        }
    }
    cr_assert_eq(back_up(source).generation, 1);
}

Test(backup, damage_in_the_archive_is_named_and_leaves_no_store)
{
    back_up(source);
    for (guint64 offset = 8192; offset < size_of(ARCHIVE); offset += 101) {
        flip(ARCHIVE, offset);
        g_autoptr(GError) error = NULL;
        cr_assert_not(restore(sim, 1, NULL, NULL));
        cr_assert_not(restore(sim, 1, COPY, &error));
        cr_assert(error_is(error, ERROR_DAMAGED) && strstr(error->message, ARCHIVE ": damaged"));
        cr_assert_not(exists(sim, COPY));
        flip(ARCHIVE, offset);
    }
}

Test(backup, a_journal_that_is_no_archive_is_left_alone)
{
    g_autoptr(Journal) journal = journal_open(&env.disk, ARCHIVE, JOURNAL_WRITE, NULL);
    cr_assert(journal_add(journal, slice_of_string("x"), NULL, NULL));
    cr_assert(journal_commit(journal, NULL));
    guint64 size = size_of(ARCHIVE);
    g_autoptr(GError) error = NULL;
    cr_assert_not(backup_create(source, ARCHIVE, &(Meter){0}, &(BackupSummary){0}, &error));
    cr_assert(error_is(error, ERROR_DAMAGED));
    cr_assert_eq(size_of(ARCHIVE), size);
}

static gboolean stop_half_way(void *data, guint64 done_bytes, guint64 total_bytes, GError **error)
{
    return done_bytes < total_bytes / 2 || fail(error, ECANCELED, "stopped");
}

Test(backup, a_copy_that_is_stopped_leaves_nothing)
{
    back_up(source);
    guint64 size = size_of(ARCHIVE);
    put_files(source, 400, 1000, 2);
    cr_assert_not(backup_create(source, ARCHIVE, &(Meter){.report = stop_half_way},
                                &(BackupSummary){0}, NULL));
    cr_assert_eq(size_of(ARCHIVE), size);
    cr_assert_not(snapshot_create(source, COPY, &(Meter){.report = stop_half_way}, NULL));
    cr_assert_not(exists(sim, COPY));
}

static gboolean overwrite_and_compact(void *version, guint64 done_bytes, guint64 total_bytes,
                                      GError **error)
{
    put_files(source, 40, 1000, ++*(guint64 *)version);
    return store_compact(fs_store(source), error);
}

Test(backup, compaction_does_not_take_files_from_under_a_backup)
{
    guint64 digest = digest_fs(source);
    guint64 version = 1;
    Meter meter = {overwrite_and_compact, .data = &version};
    cr_assert(backup_create(source, ARCHIVE, &meter, &(BackupSummary){0}, NULL));
    cr_assert(meter.done_bytes == meter.total_bytes && version > 4);
    cr_assert_eq(digest_generation(sim, 1), digest);
}

Test(backup, a_read_only_store_is_copied_only_if_it_was_stopped_cleanly)
{
    g_autoptr(SimDisk) crashed = sim_disk_crash(sim, SIM_KILL, 0);
    Fs *fs = open_fs_in(sim_disk_env(crashed), SOURCE, "ro", FALSE, NULL);
    g_autoptr(GError) error = NULL;
    cr_assert_not(snapshot_create(fs, COPY, &(Meter){0}, &error));
    cr_assert(error_is(error, ERROR_NOT_RECOVERED) && !exists(crashed, COPY));
    close_fs(fs);

    close_fs(open_fs(crashed, SOURCE));
    fs = open_fs_in(sim_disk_env(crashed), SOURCE, "ro", FALSE, NULL);
    cr_assert(snapshot_create(fs, COPY, &(Meter){0}, NULL));
    close_fs(fs);
    cr_assert_eq(digest_store(crashed, COPY), digest_fs(source));
}
