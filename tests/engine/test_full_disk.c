/* Promise 6: a full disk is not a trap. */
#include <fcntl.h>

#include "engine/rig.h"
#include "fs/path.h"

TestSuite(full_disk, .timeout = RIG_TIME_LIMIT_S);

#define ROOM (4 * MIB)

enum {
    SMALL = 200,
    LARGE = 100000
};

typedef enum {
    BY_CAPACITY,
    BY_MAX_SIZE,
    BY_ANOTHER_PROGRAM, /* takes all that is free once the store is half way */
} Limit;

typedef struct {
    Rig *rig;
    Fs *fs;
    Limit limit;
    gsize file_bytes;
    guint first; /* the files with numbers from here to `next` exist */
    guint next;
} Filler;

static void start(Filler *filler)
{
    StoreConfig config = rig_config(filler->rig);
    MUST(filler->fs = fs_open(RIG_STORE, &config, &error));
}

static void restart(Filler *filler)
{
    MUST(fs_close(filler->fs, &error));
    start(filler);
}

static void kill_and_start(Filler *filler)
{
    SimDisk *image = sim_disk_crash(filler->rig->disk, SIM_KILL, 1);
    fs_close(filler->fs, NULL);
    sim_disk_free(filler->rig->disk);
    filler->rig->disk = image;
    start(filler);
}

static char *name_of(guint number)
{
    return g_strdup_printf("file%08x", number * 2654435761U);
}

static guint8 *content_of(const Filler *filler, guint number)
{
    guint8 *content = g_malloc(filler->file_bytes);
    guint64 state = number;
    for (gsize i = 0; i < filler->file_bytes; i++) {
        state = state * 6364136223846793005U + 1442695040888963407U;
        content[i] = (guint8)(state >> 56);
    }
    return content;
}

static void remove_file(Filler *filler, guint number)
{
    g_autofree char *name = name_of(number);
    MUST(fs_unlink(filler->fs, FS_ROOT, name, &error));
}

static gboolean write_next(Filler *filler, GError **error)
{
    g_autofree char *name = name_of(filler->next);
    g_autofree guint8 *content = content_of(filler, filler->next);
    FsStat stat;
    FsHandle *file = fs_create(filler->fs, FS_ROOT, name, &(FsNew){.mode = S_IFREG}, &stat, error);
    if (!file)
        return FALSE;
    gboolean written;
    gboolean closed = fs_write(filler->fs, file, slice_of(content, filler->file_bytes), 0, error) &&
                      fs_flush(filler->fs, file, &written, error);
    fs_release(filler->fs, file);
    fs_forget(filler->fs, stat.st.st_ino, 1);
    if (closed)
        filler->next++;
    else
        fs_unlink(filler->fs, FS_ROOT, name, NULL);
    return closed;
}

/* Returns how many files went in. */
static guint fill(Filler *filler)
{
    guint before = filler->next;
    g_autoptr(GError) error = NULL;
    while (write_next(filler, &error)) {
        guint64 used_bytes = sim_disk_used_bytes(filler->rig->disk);
        if (filler->limit == BY_ANOTHER_PROGRAM && !filler->first && used_bytes >= ROOM)
            sim_disk_set_capacity(filler->rig->disk, ROOM);
        cr_assert_leq(used_bytes, ROOM + ROOM / 8);
    }
    cr_assert(error_is(error, ENOSPC), "%s", error->message);
    return filler->next - before;
}

static void read_all(Filler *filler, guint stride)
{
    for (guint number = filler->first; number < filler->next; number += stride) {
        g_autofree char *name = name_of(number);
        g_autofree guint8 *expected = content_of(filler, number);
        g_autofree guint8 *found = NULL;
        gsize length;
        MUST(fs_get(filler->fs, name, MIB, &found, &length, &error));
        cr_assert(slice_equal(slice_of(found, length), slice_of(expected, filler->file_bytes)));
    }
}

static void fill_and_empty(Limit limit, gsize file_bytes, RigMode mode)
{
    g_autoptr(Rig) rig = rig_prepare("cache_size=256K", mode);
    if (limit == BY_MAX_SIZE)
        rig->options.max_size = ROOM;
    else
        sim_disk_set_capacity(rig->disk, limit == BY_CAPACITY ? ROOM : 2 * ROOM);
    Filler filler = {rig, .limit = limit, .file_bytes = file_bytes};
    start(&filler);
    guint count = fill(&filler);
    cr_assert_gt(count * (file_bytes + 150), ROOM / 3, "only %u files fit", count);
    if (limit == BY_ANOTHER_PROGRAM)
        sim_disk_set_capacity(rig->disk, sim_disk_used_bytes(rig->disk));
    DiskSpace space;
    MUST(store_space(fs_store(filler.fs), &space, &error));
    cr_assert_lt(space.free_bytes, ROOM / 8);
    cr_assert_leq(space.total_bytes, ROOM + ROOM / 8);

    read_all(&filler, 1);
    restart(&filler);
    read_all(&filler, 1);
    fill(&filler);
    kill_and_start(&filler);
    read_all(&filler, 1);

    /* Every second file goes, so that no log file can simply be deleted. */
    for (guint number = 1; number < filler.next; number += 2)
        remove_file(&filler, number);
    read_all(&filler, 2);
    Filler more = filler;
    more.first = more.next = 1000000;
    cr_assert_gt(fill(&more), count / 5, "deleting half gave too little room back");
    filler.fs = more.fs;
    for (guint number = 0; number < filler.next; number += 2)
        remove_file(&filler, number);
    for (; more.first < more.next; more.first++)
        remove_file(&more, more.first);
    cr_assert_gt(fill(&more), count * 2 / 3, "deleting all gave too little room back");
    read_all(&more, 1);
    MUST(fs_close(more.fs, &error));
    rig_open(rig);
}

Test(full_disk, small_files_fill_the_disk)
{
    fill_and_empty(BY_CAPACITY, SMALL, RIG_MANUAL);
}

Test(full_disk, large_files_fill_the_disk_with_threads)
{
    fill_and_empty(BY_CAPACITY, LARGE, RIG_THREADS);
}

Test(full_disk, small_files_reach_max_size)
{
    fill_and_empty(BY_MAX_SIZE, SMALL, RIG_MANUAL);
}

Test(full_disk, large_files_reach_max_size)
{
    fill_and_empty(BY_MAX_SIZE, LARGE, RIG_MANUAL);
}

Test(full_disk, another_program_takes_the_room_from_small_files)
{
    fill_and_empty(BY_ANOTHER_PROGRAM, SMALL, RIG_THREADS);
}

Test(full_disk, another_program_takes_the_room_from_large_files)
{
    fill_and_empty(BY_ANOTHER_PROGRAM, LARGE, RIG_MANUAL);
}

Test(full_disk, a_full_store_can_be_cleared)
{
    g_autoptr(Rig) rig = rig_prepare("", RIG_MANUAL);
    sim_disk_set_capacity(rig->disk, ROOM);
    Filler filler = {rig, .file_bytes = LARGE};
    start(&filler);
    guint count = fill(&filler);
    sim_disk_set_capacity(rig->disk, sim_disk_used_bytes(rig->disk));
    MUST(fs_clear(filler.fs, &error));
    cr_assert_gt(fill(&filler), count * 2 / 3);
    MUST(fs_close(filler.fs, &error));
}

/* XFS wants room for the whole range of a fallocate, even for what the file has already. */
Test(full_disk, the_reserve_grows_where_allocating_asks_for_too_much)
{
    g_autoptr(Rig) rig = rig_new("compress=none", RIG_MANUAL);
    sim_disk_set_fault(rig->disk,
                       (SimFault){.code = ENOSPC, .lasting = TRUE, .only = SIM_ALLOCATE});
    rig_fill(rig, "key", 10, LARGE, 'x');
    cr_assert_gt(sim_disk_faults_met(rig->disk), 0);
    rig_expect_filled(rig, "key", 10, LARGE, 'x');
}
