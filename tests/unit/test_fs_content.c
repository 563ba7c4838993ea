/* Moments in a file's life that a test through the kernel cannot hold still: between a change and
 * the cleanup that it leaves, and between a truncate and a close. */
#include <criterion/criterion.h>
#include <fcntl.h>

#include "base/error.h"
#include "fs/path.h"
#include "support/sim_disk.h"

enum {
    LARGE = 3 * 1024 * 1024
};

static SimDisk *disk;
static Options options;
static Fs *fs;

static void open_fs(void)
{
    g_autoptr(GError) error = NULL;
    fs = fs_open("/store", &(StoreConfig){sim_disk_env(disk), &options, .create = TRUE}, &error);
    cr_assert(fs, "%s", error ? error->message : "");
}

static void set_up(void)
{
    disk = sim_disk_new(1);
    options_init(&options);
    open_fs();
}

static void tear_down(void)
{
    cr_assert(fs_close(fs, NULL));
    options_clear(&options);
    sim_disk_free(disk);
}

TestSuite(fs_content, .init = set_up, .fini = tear_down, .timeout = 120);

static void kill_and_reopen(void)
{
    SimDisk *after = sim_disk_crash(disk, SIM_KILL, 0);
    fs_close(fs, NULL);
    sim_disk_free(disk);
    disk = after;
    open_fs();
}

static void write_bytes(FsHandle *handle, int byte, gsize length, guint64 offset)
{
    g_autofree guint8 *bytes = memset(g_malloc(length), byte, length);
    cr_assert(fs_write(fs, handle, slice_of(bytes, length), offset, NULL));
}

static void expect_bytes(FsHandle *handle, int byte, gsize length, guint64 offset)
{
    g_autofree guint8 *wanted = memset(g_malloc(length), byte, length);
    g_autofree guint8 *found = g_malloc(length);
    cr_assert_eq(fs_read(fs, handle, found, length, offset, NULL), (gssize)length);
    cr_assert(memcmp(wanted, found, length) == 0);
}

static FsHandle *open_file(int flags)
{
    g_autoptr(FsPath) path = fs_resolve(fs, "f", NULL);
    cr_assert(path);
    FsHandle *handle = fs_open_file(fs, fs_path_stat(path)->st.st_ino, flags, NULL);
    cr_assert(handle);
    return handle;
}

static void put_file(int byte, gsize length)
{
    g_autofree guint8 *bytes = memset(g_malloc(length), byte, length);
    FsStep step = {.kind = FS_STEP_PUT, .path = "f", .value = slice_of(bytes, length)};
    cr_assert(fs_apply(fs, &step, 1, NULL));
}

static void flush(FsHandle *handle)
{
    gboolean written;
    cr_assert(fs_flush(fs, handle, &written, NULL));
    cr_assert(written);
}

static struct stat stat_of(FsHandle *handle)
{
    FsStat stat;
    cr_assert(fs_getattr(fs, fs_handle_ino(handle), &stat, NULL));
    return stat.st;
}

Test(fs_content, a_hole_stays_when_the_file_is_unlinked_before_its_cleanup)
{
    put_file('a', LARGE);
    FsHandle *handle = open_file(O_RDWR);
    cr_assert(fs_allocate(fs, handle, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, MIB, MIB, NULL));
    cr_assert(fs_unlink(fs, FS_ROOT, "f", NULL));
    expect_bytes(handle, 0, MIB, MIB);
    expect_bytes(handle, 'a', MIB, 2 * MIB);
}

Test(fs_content, overwritten_chunks_come_back_before_their_cleanup_has_run)
{
    put_file('a', 1);
    FsHandle *handle = open_file(O_RDWR | O_TRUNC);
    write_bytes(handle, 'b', LARGE, 0);
    flush(handle);
    write_bytes(handle, 'c', 2 * LARGE, 0);
    kill_and_reopen();

    handle = open_file(O_RDONLY);
    cr_assert_eq(stat_of(handle).st_size, LARGE);
    expect_bytes(handle, 'b', LARGE, 0);
    cr_assert(fs_unlink(fs, FS_ROOT, "f", NULL));
    expect_bytes(handle, 'b', LARGE, 0);
}

Test(fs_content, a_file_that_was_written_and_then_emptied_is_logged_at_close)
{
    put_file('a', 10);
    FsHandle *handle = open_file(O_WRONLY | O_TRUNC);
    write_bytes(handle, 'b', 10, 0);
    cr_assert(fs_setattr(fs, fs_handle_ino(handle), FS_SET_SIZE, &(struct stat){0}, NULL, NULL));
    flush(handle);
    kill_and_reopen();
    cr_assert_eq(stat_of(open_file(O_RDONLY)).st_size, 0);
}

Test(fs_content, unlinking_another_name_does_not_log_half_a_replacement)
{
    put_file('a', 10);
    FsHandle *handle = open_file(O_RDONLY);
    FsStat stat;
    cr_assert(fs_link(fs, fs_handle_ino(handle), FS_ROOT, "g", &stat, NULL));
    write_bytes(open_file(O_WRONLY | O_TRUNC), 'b', 5, 0);
    cr_assert(fs_unlink(fs, FS_ROOT, "g", NULL));
    kill_and_reopen();

    handle = open_file(O_RDONLY);
    cr_assert_eq(stat_of(handle).st_nlink, 1);
    expect_bytes(handle, 'a', 10, 0);
}

Test(fs_content, an_abandoned_replacement_leaves_the_old_file)
{
    put_file('a', 10);
    write_bytes(open_file(O_WRONLY | O_TRUNC), 'b', LARGE, 0);
    fs_abandon_replacements(fs);
    cr_assert(fs_close(fs, NULL));
    open_fs();

    FsHandle *handle = open_file(O_RDONLY);
    cr_assert_eq(stat_of(handle).st_size, 10);
    expect_bytes(handle, 'a', 10, 0);
    guint64 entries;
    cr_assert(store_size(fs_store(fs), &entries, NULL));
    cr_assert_eq(entries, 2, "only the root and the file");
}

Test(fs_content, a_stream_that_another_program_empties_is_still_a_stream)
{
    put_file('a', 10);
    FsHandle *stream = open_file(O_WRONLY | O_TRUNC);
    write_bytes(stream, 'b', 10, 0);
    sim_disk_advance_ms(disk, options.replace_window_ms);
    cr_assert(fs_release(fs, open_file(O_WRONLY | O_TRUNC)), "the truncation is logged");
    write_bytes(stream, 'c', 5, 0);
    sim_disk_advance_ms(disk, 1000);
    cr_assert(fs_maintain(fs, NULL));
    kill_and_reopen();

    FsHandle *handle = open_file(O_RDONLY);
    cr_assert_eq(stat_of(handle).st_size, 5);
    expect_bytes(handle, 'c', 5, 0);
}

Test(fs_content, attributes_can_change_on_a_full_disk)
{
    put_file('a', 8000);
    FsHandle *handle = open_file(O_RDONLY);
    sim_disk_set_capacity(disk, sim_disk_used_bytes(disk));
    g_autoptr(GError) error = NULL;
    for (guint i = 0; !error; i++) {
        g_autofree char *name = g_strdup_printf("filler%u", i);
        fs_apply(fs, &(FsStep){.kind = FS_STEP_PUT, .path = name}, 1, &error);
    }
    cr_assert(error_is(error, ENOSPC));
    struct stat to = {.st_mode = 0400};
    cr_assert(fs_setattr(fs, fs_handle_ino(handle), FS_SET_MODE, &to, NULL, NULL));
}

Test(fs_content, a_close_tells_of_writes_that_a_failed_truncate_took_along)
{
    put_file('a', 10);
    FsHandle *handle = open_file(O_WRONLY);
    write_bytes(handle, 'b', 10, 0);
    sim_disk_set_fault(disk, (SimFault){.code = ENOSPC, .lasting = TRUE, .only = SIM_WRITE});
    cr_assert(!fs_setattr(fs, fs_handle_ino(handle), FS_SET_SIZE, &(struct stat){0}, NULL, NULL));
    sim_disk_set_fault(disk, (SimFault){0});
    gboolean written;
    g_autoptr(GError) error = NULL;
    cr_assert(!fs_flush(fs, handle, &written, &error));
    cr_assert(error_is(error, EIO));
}

static void expect_private_root_after_power_cut(void *data, SimCall call, const char *path)
{
    g_autoptr(SimDisk) image = sim_disk_crash(disk, SIM_POWER_CUT, ++*(guint32 *)data);
    Fs *after = fs_open("/store", &(StoreConfig){sim_disk_env(image), .options = &options}, NULL);
    FsStat root;
    cr_assert(after && fs_getattr(after, FS_ROOT, &root, NULL));
    cr_assert_eq(root.st.st_mode, S_IFDIR | 0700, "before %s", sim_call_name(call));
    fs_close(after, NULL);
}

Test(fs_content, the_root_keeps_its_mode_at_every_moment_of_a_clear)
{
    put_file('a', 10);
    cr_assert(fs_setattr(fs, FS_ROOT, FS_SET_MODE, &(struct stat){.st_mode = 0700}, NULL, NULL));
    cr_assert(store_sync(fs_store(fs), NULL));
    guint32 crashes = 0;
    sim_disk_observe(disk, expect_private_root_after_power_cut, &crashes);
    cr_assert(fs_clear(fs, NULL));
    sim_disk_observe(disk, NULL, NULL);
    cr_assert_gt(crashes, 10);
    cr_assert_null(fs_resolve(fs, "f", NULL));
}

Test(fs_content, a_hole_is_found_before_its_cleanup_has_run)
{
    put_file('a', LARGE);
    FsHandle *handle = open_file(O_RDWR);
    cr_assert(fs_allocate(fs, handle, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, MIB, MIB, NULL));
    guint64 offset = 0;
    cr_assert(fs_seek(fs, handle, SEEK_HOLE, &offset, NULL));
    cr_assert_eq(offset, MIB);
    cr_assert(fs_seek(fs, handle, SEEK_DATA, &offset, NULL));
    cr_assert_eq(offset, 2 * MIB);
}
