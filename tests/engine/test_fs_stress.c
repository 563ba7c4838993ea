/* Many threads on one tree of files, with the threads of the Fs and the store running. Every file
 * is one byte repeated, and its length follows from that byte, so any reader can judge it. */
#include <fcntl.h>

#include "engine/rig.h"
#include "fs/path.h"

enum {
    WORKERS = 6,
    TURNS = 1500,
    NAMES = 8
};

typedef struct {
    Rig *rig;
    Fs *fs;
    guint64 directories[2];
    gint next_seed;
    gint working;
} Stress;

typedef struct {
    Stress *stress;
    Fs *fs;
    GRand *random;
    char own_name[16];
} Worker;

/* A name that all workers fight over. */
typedef struct {
    guint64 parent;
    char name[2];
    char path[4];
} Place;

static guint below(Worker *worker, gint32 limit)
{
    return (guint)g_rand_int_range(worker->random, 0, limit);
}

static Place choose_place(Worker *worker)
{
    guint directory = below(worker, 2);
    char letter = (char)('a' + below(worker, NAMES));
    return (Place){
        worker->stress->directories[directory], {letter}, {(char)('0' + directory), '/', letter}};
}

static gsize length_for(guint8 byte)
{
    return byte % 8 ? byte : (gsize)byte * 300;
}

static char *choose_content(Worker *worker)
{
    guint8 byte = (guint8)(1 + below(worker, 127));
    return g_strnfill(length_for(byte), (char)byte);
}

static void judge(const guint8 *content, gsize length)
{
    g_assert_cmpuint(length, >, 0);
    g_assert_cmpuint(length, ==, length_for(content[0]));
    g_assert(memcmp(content, content + 1, length - 1) == 0);
}

/* Another worker may have taken or removed the name. */
static gboolean won_race(gboolean succeeded, GError **error)
{
    if (!succeeded && !error_is(*error, ENOENT) && !error_is(*error, EEXIST))
        g_error("%s", (*error)->message);
    g_clear_error(error);
    return succeeded;
}

static void write_then_rename(Worker *worker, GError **race)
{
    Fs *fs = worker->fs;
    g_autofree char *content = choose_content(worker);
    Slice bytes = slice_of_string(content);
    FsStat stat;
    FsHandle *handle;
    gboolean written;
    MUST(handle =
             fs_create(fs, FS_ROOT, worker->own_name, &(FsNew){.mode = S_IFREG}, &stat, &error));
    MUST(fs_write(fs, handle, slice_after(bytes, bytes.length / 2), 0, &error));
    MUST(fs_write(fs, handle, slice_after(bytes, 1), 1, &error));
    MUST(fs_flush(fs, handle, &written, &error));
    Place to = choose_place(worker);
    MUST(fs_rename(fs, FS_ROOT, worker->own_name, to.parent, to.name, 0, &error));
    fs_release(fs, handle);
    fs_forget(fs, stat.st.st_ino, 1);
}

static void put(Worker *worker, GError **race)
{
    g_autofree char *content = choose_content(worker);
    Place place = choose_place(worker);
    FsStep step = {FS_STEP_PUT, place.path, .value = slice_of_string(content),
                   .attributes.ttl_ms = below(worker, 4) ? 0 : 300};
    MUST(fs_apply(worker->fs, &step, 1, &error));
}

static void get(Worker *worker, GError **race)
{
    g_autofree guint8 *content = NULL;
    gsize length;
    if (won_race(fs_get(worker->fs, choose_place(worker).path, MIB, &content, &length, race), race))
        judge(content, length);
}

/* The file stays whole while others unlink it, and is written over with what it holds. */
static void read_and_write_back(Worker *worker, GError **race)
{
    Fs *fs = worker->fs;
    Place place = choose_place(worker);
    FsStat stat;
    if (!won_race(fs_lookup(fs, place.parent, place.name, &stat, race), race))
        return;
    FsHandle *handle = fs_open_file(fs, stat.st.st_ino, O_RDWR, race);
    if (won_race(handle != NULL, race)) {
        gsize length = (gsize)stat.st.st_size;
        g_autofree guint8 *content = g_malloc(length);
        g_thread_yield();
        MUST(fs_read(fs, handle, content, length, 0, &error) == (gssize)length);
        judge(content, length);
        MUST(fs_write(fs, handle, slice_of(content, (length + 1) / 2), length / 3, &error));
        fs_release(fs, handle);
    }
    fs_forget(fs, stat.st.st_ino, 1);
}

static void link_again(Worker *worker, GError **race)
{
    Place from = choose_place(worker);
    Place to = choose_place(worker);
    FsStat stat;
    if (!won_race(fs_lookup(worker->fs, from.parent, from.name, &stat, race), race))
        return;
    guint64 ino = stat.st.st_ino;
    gboolean linked = won_race(fs_link(worker->fs, ino, to.parent, to.name, &stat, race), race);
    fs_forget(worker->fs, ino, linked ? 2 : 1);
}

static void move(Worker *worker, GError **race)
{
    Place from = choose_place(worker);
    Place to = choose_place(worker);
    won_race(fs_rename(worker->fs, from.parent, from.name, to.parent, to.name, 0, race), race);
}

static void remove_name(Worker *worker, GError **race)
{
    Place place = choose_place(worker);
    won_race(fs_unlink(worker->fs, place.parent, place.name, race), race);
}

static void list(Worker *worker, GError **race)
{
    g_autoptr(FsListing) listing = fs_list(worker->fs, choose_place(worker).parent);
    for (char last = 0;;) {
        const FsDirEntry *entry;
        MUST(fs_listing_next(listing, &entry, &error));
        if (!entry)
            return;
        g_assert_cmpint(entry->name[0], >, last);
        last = entry->name[0];
    }
}

static void *work(void *data)
{
    static void (*const actions[])(Worker *, GError **) = {
        write_then_rename, put, get, get, read_and_write_back, link_again, move, remove_name, list,
    };
    Stress *stress = data;
    int seed = g_atomic_int_add(&stress->next_seed, 1);
    g_autoptr(GRand) random = g_rand_new_with_seed((guint32)seed);
    Worker worker = {stress, stress->fs, .random = random};
    g_snprintf(worker.own_name, sizeof worker.own_name, "new%d", seed);
    GError *race = NULL;
    for (guint turn = rig_scaled(TURNS); turn; turn--)
        actions[below(&worker, G_N_ELEMENTS(actions))](&worker, &race);
    g_atomic_int_add(&stress->working, -1);
    return NULL;
}

static void keep_up(Stress *stress)
{
    FsStats stats;
    sim_disk_advance_ms(stress->rig->disk, 100);
    MUST(fs_stats(stress->fs, &stats, &error));
    MUST(fs_purge(stress->fs, NULL, NULL, &error));
    MUST(fs_settle(stress->fs, &error));
    MUST(store_compact(fs_store(stress->fs), &error));
    g_usleep(10 * G_TIME_SPAN_MILLISECOND);
}

static void judge_and_remove(Fs *fs, const char *path)
{
    g_autofree guint8 *content = NULL;
    gsize length;
    g_autoptr(GError) race = NULL;
    if (won_race(fs_get(fs, path, MIB, &content, &length, &race), &race))
        judge(content, length);
    MUST(fs_apply(fs, &(FsStep){FS_STEP_REMOVE, .path = path}, 1, &error));
}

Test(stress, threads_fight_over_the_same_names, .timeout = RIG_TIME_LIMIT_S)
{
    g_autoptr(Rig) rig = rig_prepare(RIG_TINY ",max_file_size=128K", RIG_THREADS);
    StoreConfig config = rig_config(rig);
    Stress stress = {rig, .working = WORKERS};
    MUST(stress.fs = fs_open(RIG_STORE, &config, &error));
    for (int i = 0; i < 2; i++) {
        FsStat stat;
        MUST(fs_make(stress.fs, FS_ROOT, i ? "1" : "0", &(FsNew){.mode = S_IFDIR}, &stat, &error));
        stress.directories[i] = stat.st.st_ino;
    }
    GThread *threads[WORKERS];
    for (int i = 0; i < WORKERS; i++)
        threads[i] = g_thread_new("worker", work, &stress);
    while (g_atomic_int_get(&stress.working))
        keep_up(&stress);
    for (int i = 0; i < WORKERS; i++)
        g_thread_join(threads[i]);

    for (int i = 0; i < 2 * NAMES; i++)
        judge_and_remove(stress.fs, (char[]){(char)('0' + i % 2), '/', (char)('a' + i / 2), 0});
    MUST(fs_purge(stress.fs, NULL, NULL, &error));
    MUST(fs_close(stress.fs, &error));
    rig_open(rig);
    guint64 size;
    MUST(store_size(rig->store, &size, &error));
    cr_assert_eq(size, 3, "%lu entries are left, not just the three directories", size);
}
