#include <criterion/criterion.h>
#include <stdatomic.h>
#include <unistd.h>

#include "fuse/activity.h"
#include "scratch_directory.h"

static char *scratch;
static Fs *fs;
static Activity *activity;

static void set_up(void)
{
    scratch = scratch_directory_new();
    g_auto(Options) options;
    options_init(&options);
    StoreConfig config = {.env = env_default(), .options = &options, .create = TRUE};
    fs = fs_open(scratch, &config, NULL);
    cr_assert(fs);
    activity = activity_new(fs);
}

static void tear_down(void)
{
    activity_free(activity);
    cr_assert(fs_close(fs, NULL));
    scratch_directory_free(scratch);
}

TestSuite(activity, .init = set_up, .fini = tear_down, .timeout = 300);

#define record(...) activity_record(activity, &(ActivityEvent){__VA_ARGS__})

static guint64 make(guint64 parent, const char *name, mode_t type)
{
    FsStat stat;
    cr_assert(fs_make(fs, parent, name, &(FsNew){.mode = type | 0755}, &stat, NULL));
    return stat.st.st_ino;
}

static void forget(guint64 ino)
{
    activity_forget(activity, ino);
    fs_forget(fs, ino, 1);
}

static gboolean describe(void *data, const ActivityEntry *entry)
{
    g_string_append_printf(data, "%s %s%s%s;", operation_name(entry->operation), entry->path,
                           entry->new_path ? ">" : "", entry->new_path ? entry->new_path : "");
    return TRUE;
}

static void expect_matches(ActivityQuery query, const char *expected)
{
    g_autoptr(GString) seen = g_string_new(NULL);
    activity_search(activity, &query, &(ActivityCursor){0}, describe, seen);
    cr_assert_str_eq(seen->str, expected);
}

static gboolean take_one(void *data, const ActivityEntry *entry)
{
    *(ActivityEntry *)data = *entry;
    return FALSE;
}

static gboolean count_one(void *data, const ActivityEntry *entry)
{
    ++*(guint64 *)data;
    return TRUE;
}

Test(activity, filters_find_the_same_in_one_block_and_in_many)
{
    /* No such processes can exist, so they stand for themselves. */
    enum {
        ONE = 1 << 30,
        OTHER = ONE + 1
    };
    guint64 top = make(FS_ROOT, "top", S_IFDIR);
    const ActivityEvent events[] = {
        {OPERATION_STATFS, ONE, FS_ROOT, .latency_ns = 10},
        {OPERATION_LOOKUP, ONE, top, "a", .latency_ns = 2000, .error_number = ENOENT},
        {OPERATION_MKDIR, OTHER, top, "ab", .latency_ns = 1000},
        {OPERATION_RENAME, OTHER, FS_ROOT, "x", .new_parent = top, .new_name = "b"},
    };
    for (int apart = 0; apart < 2; apart++) {
        for (gsize i = 0; i < G_N_ELEMENTS(events); i++) {
            activity_record(activity, &events[i]);
            if (apart)
                expect_matches((ActivityQuery){.path_prefix = "none"}, "");
        }
        expect_matches((ActivityQuery){0}, "statfs .;lookup top/a;mkdir top/ab;rename x>top/b;");
        expect_matches((ActivityQuery){.path_prefix = "top/a"}, "lookup top/a;mkdir top/ab;");
        expect_matches((ActivityQuery){.path_prefix = "top/b"}, "rename x>top/b;");
        expect_matches((ActivityQuery){.pid = ONE}, "statfs .;lookup top/a;");
        expect_matches((ActivityQuery){.pid = ONE + 64}, "");
        expect_matches((ActivityQuery){.operations = 1 << OPERATION_MKDIR | 1 << OPERATION_STATFS},
                       "statfs .;mkdir top/ab;");
        expect_matches((ActivityQuery){.errors_only = TRUE}, "lookup top/a;");
        expect_matches((ActivityQuery){.slower_than_ns = 1000}, "lookup top/a;");
        expect_matches((ActivityQuery){.pid = OTHER, .slower_than_ns = 1}, "mkdir top/ab;");
        activity_clear(activity);
        expect_matches((ActivityQuery){0}, "");
    }
    forget(top);
}

Test(activity, paths_outlive_their_files)
{
    guint64 top = make(FS_ROOT, "top", S_IFDIR);
    guint64 file = make(top, "file", S_IFREG);
    record(OPERATION_READ, .ino = file);
    cr_assert(fs_unlink(fs, top, "file", NULL));
    record(OPERATION_UNLINK, .ino = top, .name = "file");
    forget(file);
    cr_assert(fs_rmdir(fs, FS_ROOT, "top", NULL));
    forget(top);
    record(OPERATION_GETATTR, .ino = 987654);
    expect_matches((ActivityQuery){0}, "read top/file;unlink top/file;getattr <inode 987654>;");
}

Test(activity, a_write_keeps_the_name_that_its_file_then_had)
{
    guint64 top = make(FS_ROOT, "tmp", S_IFDIR);
    record(OPERATION_MKDIR, .ino = FS_ROOT, .name = "tmp", .named_ino = top);
    guint64 file = make(top, "mail", S_IFREG);
    record(OPERATION_CREATE, .ino = top, .name = "mail", .named_ino = file);
    record(OPERATION_WRITE, .ino = file);
    cr_assert(fs_rename(fs, FS_ROOT, "tmp", FS_ROOT, "new", 0, NULL));
    record(OPERATION_RENAME, .ino = FS_ROOT, .name = "tmp", .new_parent = FS_ROOT,
           .new_name = "new");
    record(OPERATION_READ, .ino = file);
    expect_matches((ActivityQuery){0},
                   "mkdir tmp;create tmp/mail;write tmp/mail;rename tmp>new;read new/mail;");
    forget(file);
    forget(top);
}

static void *record_and_search(void *entry)
{
    record(OPERATION_WRITE, gettid(), FS_ROOT, .bytes = 7, .latency_ns = 9,
           .started_ns = g_get_monotonic_time() * 1000, .error_number = ENOSPC);
    activity_search(activity, &(ActivityQuery){.pid = getpid()}, &(ActivityCursor){0}, take_one,
                    entry);
    return NULL;
}

Test(activity, an_entry_has_the_process_of_its_thread_and_the_time_of_day)
{
    ActivityEntry entry = {0};
    gint64 before_us = g_get_real_time();
    g_thread_join(g_thread_new(NULL, record_and_search, &entry));
    cr_assert(entry.sequence == 1 && entry.pid == getpid());
    cr_assert(entry.bytes == 7 && entry.latency_ns == 9 && entry.error_number == ENOSPC);
    cr_assert_lt(llabs(entry.time_ns / 1000 - before_us), 60 * G_USEC_PER_SEC);
}

Test(activity, latencies_fall_in_their_buckets)
{
    const gint64 latencies_ns[] = {0, 1000, 1001, 2000, 2001, 4000, 4001, 3600 * NS_PER_SECOND};
    for (gsize i = 0; i < G_N_ELEMENTS(latencies_ns); i++) {
        record(OPERATION_READ, .ino = FS_ROOT, .bytes = 10, .latency_ns = latencies_ns[i],
               .error_number = i == 0 ? EIO : 0);
    }
    activity_clear(activity);
    ActivityStats stats;
    activity_stats(activity, &stats);
    OperationStats expected = {
        .count = 8,
        .errors = 1,
        .bytes = 80,
        .total_latency_ns = 3600 * NS_PER_SECOND + 14003,
        .max_latency_ns = 3600 * NS_PER_SECOND,
        .latencies = {2, 2, 2, 1, [LATENCY_BUCKETS - 1] = 1},
    };
    cr_assert_arr_eq(&stats.operations[OPERATION_READ], &expected, sizeof expected);
    cr_assert_eq(stats.operations[OPERATION_WRITE].count, 0);
}

Test(activity, the_oldest_go_and_a_cursor_knows_how_many_it_missed)
{
    enum {
        EVENTS = 40000
    };
    char name[300] = {0};
    memset(name, 'n', sizeof name - 1);
    record(OPERATION_STATFS, .ino = FS_ROOT);
    record(OPERATION_STATFS, .ino = FS_ROOT);
    ActivityCursor cursor = {0};
    ActivityEntry entry;
    activity_search(activity, &(ActivityQuery){0}, &cursor, take_one, &entry);
    cr_assert_eq(cursor.sequence, 1);
    for (int i = 0; i < EVENTS; i++) {
        name[0] = (char)('a' + i % 2);
        record(OPERATION_LOOKUP, .ino = FS_ROOT, .name = name);
        if (i % 200 == 0)
            expect_matches((ActivityQuery){.errors_only = TRUE}, "");
    }

    guint64 count = 0;
    activity_search(activity, &(ActivityQuery){0}, &cursor, count_one, &count);
    ActivityStats stats;
    activity_stats(activity, &stats);
    cr_assert(cursor.sequence == EVENTS + 2 && stats.dropped == 0);
    cr_assert(cursor.missed > 0 && count + cursor.missed == EVENTS + 1);
    cr_assert(stats.buffer_bytes > 4 * MIB && stats.buffer_bytes <= 5 * MIB);
}

Test(activity, off_records_nothing)
{
    activity_free(activity);
    g_setenv("SIFS_ACTIVITY", "off", TRUE);
    activity = activity_new(fs);
    record(OPERATION_STATFS, .ino = FS_ROOT);
    expect_matches((ActivityQuery){0}, "");
}

enum {
    RECORDERS = 4,
    EVENTS_EACH = 10000
};

static void *record_many(void *finished)
{
    g_autofree char *name = g_strdup_printf("%d", gettid());
    for (guint64 i = 0; i < EVENTS_EACH; i++) {
        record(OPERATION_WRITE, .ino = FS_ROOT, .name = name, .bytes = (guint64)gettid());
        activity_forget(activity, FS_ROOT);
    }
    ++*(atomic_int *)finished;
    return NULL;
}

static gboolean check_and_count(void *count, const ActivityEntry *entry)
{
    g_assert_cmpuint(g_ascii_strtoull(entry->path, NULL, 10), ==, entry->bytes);
    return count_one(count, entry);
}

Test(activity, threads_record_while_one_follows)
{
    ActivityCursor cursor = {0};
    record(OPERATION_STATFS, .ino = FS_ROOT);
    activity_search(activity, &(ActivityQuery){0}, &cursor, take_one, &(ActivityEntry){0});
    atomic_int finished = 0;
    GThread *threads[RECORDERS];
    for (int i = 0; i < RECORDERS; i++)
        threads[i] = g_thread_new(NULL, record_many, &finished);
    guint64 count = 0;
    for (gboolean last = FALSE; !last; g_usleep(1000)) {
        last = finished == RECORDERS;
        activity_search(activity, &(ActivityQuery){0}, &cursor, check_and_count, &count);
    }
    for (int i = 0; i < RECORDERS; i++)
        g_thread_join(threads[i]);

    ActivityStats stats;
    activity_stats(activity, &stats);
    cr_assert_eq(stats.operations[OPERATION_WRITE].count, RECORDERS * EVENTS_EACH);
    cr_assert_eq(count + stats.dropped, RECORDERS * EVENTS_EACH);
}
