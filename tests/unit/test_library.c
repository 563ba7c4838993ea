#include <criterion/criterion.h>
#include <sys/wait.h>
#include <unistd.h>

#include "api/library.h"
#include "scratch_directory.h"

static char *scratch;
static char *path;
static sifs_store *store;
static char *message;

#define assert_ok(call) cr_assert_eq(call, 0, "%s", message)

static void check_failure(int result, int code, const char *words, int line)
{
    cr_assert_eq(result, -code, "line %d: %d: %s", line, result, message ? message : "");
    cr_assert(strstr(message, words), "line %d: %s", line, message);
    g_clear_pointer(&message, sifs_free);
}
#define assert_fails(call, code, words) check_failure(call, code, words, __LINE__)

static void close_store(void)
{
    assert_ok(sifs_close(g_steal_pointer(&store), &message));
}

static void reopen(const char *options)
{
    close_store();
    assert_ok(sifs_open(path, SIFS_CREATE, options, &store, &message));
}

static void set_up(void)
{
    scratch = scratch_directory_new();
    path = g_build_filename(scratch, "store", NULL);
    reopen(NULL);
}

static void tear_down(void)
{
    close_store();
    g_free(path);
    scratch_directory_free(scratch);
}

TestSuite(library, .init = set_up, .fini = tear_down, .timeout = 300);

Test(library, a_child_can_open_a_store_that_its_parent_has_closed)
{
    close_store();
    /* For the store's threads to get as far as they will. */
    g_usleep(G_USEC_PER_SEC / 5);
    pid_t child = fork();
    if (child == 0) {
        alarm(60);
        _exit(sifs_open(path, 0, NULL, &store, NULL) != 0 || sifs_close(store, NULL) != 0);
    }
    int status = -1;
    waitpid(child, &status, 0);
    assert_ok(sifs_open(path, 0, NULL, &store, &message));
    cr_assert_eq(status, 0);
}

static void put(const char *key, const char *text, int64_t ttl_ms)
{
    assert_ok(sifs_put(store, key, text, strlen(text), ttl_ms, &message));
}

static void expect_bytes(const char *key, const void *expected, size_t expected_size)
{
    g_autofree void *value = NULL;
    size_t size;
    assert_ok(sifs_get(store, key, &value, &size, &message));
    cr_assert_eq(size, expected_size);
    cr_assert(memcmp(value, expected, size) == 0 && ((char *)value)[size] == '\0', "%s", key);
}

static void expect(const char *key, const char *text)
{
    expect_bytes(key, text, strlen(text));
}

static void expect_keys(const char *prefix, unsigned fetch, sifs_filter filter, const char *keys)
{
    sifs_iterator *iterator;
    assert_ok(sifs_iterator_open(store, prefix, fetch, filter, NULL, &iterator, &message));
    g_autoptr(GString) seen = g_string_new(NULL);
    for (const sifs_entry *entry;;) {
        assert_ok(sifs_iterator_next(iterator, &entry, &message));
        if (!entry)
            break;
        g_string_append(seen, entry->key);
        if (entry->info.modified_ms)
            g_string_append_printf(seen, ":%d", (int)entry->info.size);
        if (entry->value)
            g_string_append_printf(seen, "=%s", (const char *)entry->value);
        g_string_append_c(seen, ' ');
    }
    sifs_iterator_close(iterator);
    cr_assert_str_eq(seen->str, keys);
}

static guint8 *noise(size_t size)
{
    guint8 *bytes = g_malloc(size);
    for (size_t i = 0; i < size; i++)
        bytes[i] = (guint8)(i * i * 0x9e3779b97f4a7c15 >> 56);
    return bytes;
}

Test(library, keys_are_put_replaced_and_deleted)
{
    put("a/b/c", "one", 0);
    put("/a//./b/c", "two", 0);
    assert_ok(sifs_put(store, "empty", NULL, 0, 0, &message));
    put("\xff\n...", "odd", 0);
    reopen(NULL);
    expect("a/b/c", "two");
    expect("empty", "");
    expect("\xff\n...", "odd");

    sifs_info info;
    assert_ok(sifs_stat(store, "a/b/c", &info, &message));
    cr_assert(info.size == 3 && info.expires_ms == 0);
    cr_assert_lt(llabs(info.modified_ms - g_get_real_time() / 1000), 300 * 1000);
    assert_ok(sifs_delete(store, "a/b/c", &message));
    assert_fails(sifs_delete(store, "a/b/c", &message), ENOENT, "a/b/c");
    assert_fails(sifs_stat(store, "a/b/c", NULL, &message), ENOENT, "a/b/c");
    assert_fails(sifs_get(store, "a/b/c", &(void *){0}, &(size_t){0}, &message), ENOENT, "a/b/c");
    cr_assert_eq(sifs_stat(store, "a/b/c", NULL, NULL), -ENOENT);
}

Test(library, every_call_says_what_is_wrong_with_a_key)
{
    g_autofree char *overlong = g_strnfill(256, 'n');
    const struct {
        const char *key;
        int code;
        const char *words;
    } cases[] = {
        {NULL, EINVAL, "empty"}, {"", EINVAL, "empty"},    {"/./", EINVAL, "empty"},
        {"..", EINVAL, ".."},    {"a/../b", EINVAL, ".."}, {overlong, ENAMETOOLONG, "255"},
    };
    sifs_batch *batch = sifs_batch_new();
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        const char *key = cases[i].key, *words = cases[i].words;
        int code = cases[i].code;
        assert_fails(sifs_put(store, key, "x", 1, 0, &message), code, words);
        assert_fails(sifs_get(store, key, &(void *){0}, &(size_t){0}, &message), code, words);
        assert_fails(sifs_stat(store, key, NULL, &message), code, words);
        assert_fails(sifs_delete(store, key, &message), code, words);
        assert_fails(sifs_set_ttl(store, key, 1, &message), code, words);
        assert_fails(sifs_inspect(store, key, &(char *){0}, &message), code, words);
        assert_fails(sifs_batch_put(batch, key, "x", 1, 0, &message), code, words);
        assert_fails(sifs_batch_delete(batch, key, &message), code, words);
        assert_fails(sifs_writer_open(store, key, 0, &(sifs_writer *){0}, &message), code, words);
        assert_fails(sifs_reader_open(store, key, &(sifs_reader *){0}, NULL, &message), code,
                     words);
    }
    assert_ok(sifs_apply(store, batch, &message));
    sifs_batch_free(batch);
    assert_fails(sifs_put(store, "k", NULL, 1, 0, &message), EINVAL, "NULL");
    assert_fails(sifs_put(store, "k", "x", 1, -1, &message), EINVAL, "negative");
    expect_keys(NULL, 0, NULL, "");
}

Test(library, a_directory_is_no_key)
{
    put("top/file", "1", 0);
    assert_fails(sifs_put(store, "top", "x", 1, 0, &message), EISDIR, "top");
    assert_fails(sifs_get(store, "top", &(void *){0}, &(size_t){0}, &message), EISDIR, "top");
    assert_fails(sifs_stat(store, "top", NULL, &message), EISDIR, "top");
    assert_fails(sifs_put(store, "top/file/below", "x", 1, 0, &message), ENOTDIR, "top/file");
    assert_fails(sifs_delete(store, "top", &message), ENOTEMPTY, "top");
    expect("top/file", "1");
}

Test(library, opening_refuses_what_it_should)
{
    sifs_store *other = NULL;
    g_autofree char *absent = g_build_filename(scratch, "absent", NULL);
    assert_fails(sifs_open(absent, 0, NULL, &other, &message), ENOENT, absent);
    assert_fails(sifs_open(scratch, SIFS_CREATE, NULL, &other, &message), ENOTEMPTY, scratch);
    assert_fails(sifs_open(absent, SIFS_CREATE, "ttl=soon", &other, &message), EINVAL, "ttl");
    assert_fails(sifs_open(absent, 0x80, NULL, &other, &message), EINVAL, "flags");
    assert_fails(sifs_open("", SIFS_CREATE, NULL, &other, &message), EINVAL, "empty");
    assert_fails(sifs_open(path, 0, NULL, &other, &message), EBUSY, path);
    cr_assert(!other && !g_file_test(absent, G_FILE_TEST_EXISTS));

    put("k", "v", 0);
    reopen("ro");
    expect("k", "v");
    cr_assert_eq(sifs_put(store, "k", "w", 1, 0, NULL), -EROFS);
}

Test(library, a_relative_path_outlasts_a_change_of_directory)
{
    close_store();
    cr_assert_eq(chdir(scratch), 0);
    assert_ok(sifs_open("store", 0, "index_dir=elsewhere", &store, &message));
    cr_assert_eq(chdir("/proc"), 0);
    put("k", "v", 0);
    reopen(NULL);
    expect("k", "v");
}

Test(library, clear_empties_and_destroy_removes)
{
    put("a/b", "1", 0);
    sifs_reader *reader;
    sifs_writer *writer;
    assert_ok(sifs_reader_open(store, "a/b", &reader, NULL, &message));
    assert_ok(sifs_writer_open(store, "a/c", 0, &writer, &message));
    assert_ok(sifs_clear(store, &message));
    cr_assert_eq(sifs_reader_read(reader, &(char){0}, 1, 0, &(size_t){0}, NULL), -ESTALE);
    cr_assert_eq(sifs_writer_commit(writer, NULL), -ESTALE);
    sifs_reader_close(reader);
    expect_keys(NULL, 0, NULL, "");
    close_store();
    assert_ok(sifs_destroy(path, NULL, &message));
    cr_assert_not(g_file_test(path, G_FILE_TEST_EXISTS));
}

Test(library, inspect_finds_the_record)
{
    put("k", "v", 0);
    g_autofree char *text = NULL;
    assert_ok(sifs_inspect(store, "k", &text, &message));
    cr_assert(strstr(text, ".log"), "%s", text);
}

static int64_t lifetime_of(const char *key)
{
    sifs_info info;
    assert_ok(sifs_stat(store, key, &info, &message));
    /* To the nearest minute. */
    return info.expires_ms ? (info.expires_ms - info.modified_ms + 30000) / 60000 : 0;
}

static void put_through_writer(const char *key, int64_t ttl_ms)
{
    sifs_writer *writer;
    assert_ok(sifs_writer_open(store, key, ttl_ms, &writer, &message));
    assert_ok(sifs_writer_write(writer, "w", 1, &message));
    assert_ok(sifs_writer_commit(writer, &message));
}

Test(library, lifetimes_come_from_the_call_the_directory_or_the_store)
{
    const int64_t minute_ms = 60000;
    reopen("ttl=10m");
    put("top/old", "", 0);
    assert_ok(sifs_set_ttl(store, "top", 20 * minute_ms, &message));
    put("top/new/put", "", 0);
    put("top/own", "", 30 * minute_ms);
    put_through_writer("written", 0);
    put_through_writer("top/newer/written", 0);
    put_through_writer("top/written", 40 * minute_ms);
    reopen(NULL);
    cr_assert_eq(lifetime_of("top/old"), 10);
    cr_assert_eq(lifetime_of("top/new/put"), 20);
    cr_assert_eq(lifetime_of("top/own"), 30);
    cr_assert_eq(lifetime_of("written"), 10);
    cr_assert_eq(lifetime_of("top/newer/written"), 20);
    cr_assert_eq(lifetime_of("top/written"), 40);
    assert_ok(sifs_set_ttl(store, "top/own", 0, &message));
    cr_assert_eq(lifetime_of("top/own"), 0);
}

static void note_purged(void *data, const char *key)
{
    g_string_append(data, key);
}

Test(library, an_expired_key_is_absent)
{
    put("a/brief", "1", 1);
    put("a/lasting", "2", 0);
    g_usleep(5000);
    cr_assert_eq(sifs_stat(store, "a/brief", NULL, NULL), -ENOENT);
    cr_assert_eq(sifs_get(store, "a/brief", &(void *){0}, &(size_t){0}, NULL), -ENOENT);
    expect_keys(NULL, 0, NULL, "a/lasting ");

    /* The store purges unasked too, and may get there first. */
    g_autoptr(GString) purged = g_string_new(NULL);
    for (int attempt = 0; attempt < 100 && !purged->len; attempt++) {
        put("a/brief", "1", 1);
        g_usleep(5000);
        assert_ok(sifs_purge(store, note_purged, purged, &message));
    }
    cr_assert_str_eq(purged->str, "a/brief");
}

Test(library, a_batch_is_in_order_and_all_or_nothing)
{
    put("old", "1", 0);
    sifs_batch *batch = sifs_batch_new();
    char value[] = "first";
    assert_ok(sifs_batch_put(batch, "d/k", value, 5, 0, &message));
    strcpy(value, "later");
    assert_ok(sifs_batch_put(batch, "gone", value, 5, 0, &message));
    assert_ok(sifs_batch_delete(batch, "gone", &message));
    assert_ok(sifs_batch_delete(batch, "old", &message));
    assert_ok(sifs_batch_delete(batch, "never", &message));
    assert_ok(sifs_batch_put(batch, "block/k", "2", 1, 0, &message));
    assert_fails(sifs_batch_put(batch, "huge", value, 128 * MIB, 0, &message), EFBIG, "128 MiB");
    assert_fails(sifs_batch_put(batch, "huge", value, SIZE_MAX, 0, &message), EFBIG, "128 MiB");

    put("block", "", 0);
    assert_fails(sifs_apply(store, batch, &message), ENOTDIR, "block");
    expect_keys(NULL, 0, NULL, "block old ");
    assert_ok(sifs_delete(store, "block", &message));
    assert_ok(sifs_apply(store, batch, &message));
    sifs_batch_free(batch);
    expect_keys(NULL, SIFS_FETCH_VALUE, NULL, "block/k:1=2 d/k:5=first ");
}

Test(library, values_of_every_size_come_back)
{
    const size_t sizes[] = {1, FS_CHUNK_SIZE, FS_CHUNK_SIZE + 1, 4 * MIB, 4 * MIB + 1, 0};
    g_autofree guint8 *bytes = noise(4 * MIB + 8);
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
        assert_ok(sifs_put(store, "a/k", bytes + i, sizes[i], 0, &message));
        expect_bytes("a/k", bytes + i, sizes[i]);
        reopen(NULL);
        expect_bytes("a/k", bytes + i, sizes[i]);
    }
}

Test(library, a_writer_shows_at_its_commit_and_a_reader_keeps_its_value)
{
    enum {
        PIECE = 70001,
        PIECES = 40,
        SIZE = PIECE * PIECES
    };
    g_autofree guint8 *bytes = noise(SIZE);
    put("d/k", "old", 0);
    sifs_writer *writer, *abandoned;
    assert_ok(sifs_writer_open(store, "d/k", 0, &writer, &message));
    assert_ok(sifs_writer_open(store, "d/abandoned", 0, &abandoned, &message));
    for (size_t i = 0; i < PIECES; i++) {
        assert_ok(sifs_writer_write(writer, bytes + i * PIECE, PIECE, &message));
        assert_ok(sifs_writer_write(abandoned, bytes, PIECE, &message));
    }
    sifs_writer_abort(abandoned);
    expect_keys(NULL, SIFS_FETCH_VALUE, NULL, "d/k:3=old ");
    assert_ok(sifs_writer_commit(writer, &message));

    sifs_reader *reader;
    sifs_info info;
    assert_ok(sifs_reader_open(store, "d/k", &reader, &info, &message));
    cr_assert_eq(info.size, SIZE);
    put("d/k", "newer", 0);
    assert_ok(sifs_delete(store, "d/k", &message));
    assert_ok(sifs_delete(store, "d", &message));
    g_autofree guint8 *back = g_malloc(SIZE);
    size_t count;
    assert_ok(sifs_reader_read(reader, back, SIZE, 5, &count, &message));
    cr_assert(count == SIZE - 5 && memcmp(back, bytes + 5, count) == 0);
    assert_ok(sifs_reader_read(reader, back, SIZE, UINT64_MAX, &count, &message));
    cr_assert_eq(count, 0);
    sifs_reader_close(reader);
}

Test(library, a_value_that_does_not_fit_leaves_the_old_one)
{
    reopen("max_size=8M");
    put("k", "old", 0);
    g_autofree guint8 *bytes = noise(16 * MIB);
    cr_assert_eq(sifs_put(store, "k", bytes, 16 * MIB, 0, NULL), -ENOSPC);
    expect("k", "old");
    put("k", "new", 0);
}

Test(library, a_value_too_large_for_memory_is_an_error)
{
    put("k", "", 0);
    g_autoptr(FsPath) file = fs_resolve(store->fs, "k", NULL);
    struct stat size = {.st_size = FS_MAX_FILE_SIZE};
    cr_assert(fs_setattr(store->fs, fs_path_stat(file)->st.st_ino, FS_SET_SIZE, &size, NULL, NULL));
    assert_fails(sifs_get(store, "k", &(void *){0}, &(size_t){0}, &message), ENOMEM, "memory");

    put("later", "", 0);
    sifs_iterator *iterator;
    const sifs_entry *entry;
    assert_ok(sifs_iterator_open(store, NULL, SIFS_FETCH_VALUE, NULL, NULL, &iterator, &message));
    assert_fails(sifs_iterator_next(iterator, &entry, &message), ENOMEM, "k: ");
    assert_ok(sifs_iterator_next(iterator, &entry, &message));
    cr_assert_str_eq(entry->key, "later");
    sifs_iterator_close(iterator);
}

static int keep_and_delete_others(void *data, const char *key)
{
    return g_str_has_suffix(key, "c") || sifs_delete(store, key, NULL) != 0;
}

Test(library, iteration_by_prefix_and_filter)
{
    put("a/bc", "22", 0);
    put("a/b/c", "1", 0);
    put("a/b/d", "", 0);
    put("b", "333", 0);
    FsStat link;
    FsNew new = {.mode = S_IFLNK | 0777, .target = "b"};
    cr_assert(fs_make(store->fs, FS_ROOT, "link", &new, &link, NULL));
    fs_forget(store->fs, link.st.st_ino, 1);
    assert_fails(sifs_stat(store, "link", NULL, &message), EINVAL, "link");
    assert_fails(sifs_get(store, "link", &(void *){0}, &(size_t){0}, &message), EINVAL, "link");

    expect_keys(NULL, 0, NULL, "a/b/c a/b/d a/bc b ");
    expect_keys("a/b", SIFS_FETCH_INFO, NULL, "a/b/c:1 a/b/d:0 a/bc:2 ");
    expect_keys("a/b/", SIFS_FETCH_VALUE, NULL, "a/b/c:1=1 a/b/d:0= ");
    expect_keys("no/such/", 0, NULL, "");
    expect_keys("b/", 0, NULL, "");
    uint64_t count;
    assert_ok(sifs_count(store, NULL, &count, &message));
    cr_assert_eq(count, 4);
    assert_ok(sifs_count(store, "a/b/", &count, &message));
    cr_assert_eq(count, 2);
    expect_keys("a", SIFS_FETCH_VALUE, keep_and_delete_others, "a/b/c:1=1 a/bc:2=22 ");
    expect_keys(NULL, 0, NULL, "a/b/c a/bc b ");
}

static guint64 count_syncs(void)
{
    StoreStats stats;
    cr_assert(store_stats(fs_store(store->fs), &stats, NULL));
    return stats.syncs;
}

Test(library, sync_writes_syncs_every_kind_of_change)
{
    reopen("sync_writes");
    sifs_batch *batch = sifs_batch_new();
    assert_ok(sifs_batch_put(batch, "b", "1", 1, 0, &message));
    guint64 syncs = count_syncs();
    for (int change = 0; change < 5; change++) {
        if (change == 0)
            put("k", "v", 0);
        else if (change == 1)
            assert_ok(sifs_set_ttl(store, "k", 3600 * 1000, &message));
        else if (change == 2)
            assert_ok(sifs_delete(store, "k", &message));
        else if (change == 3)
            assert_ok(sifs_apply(store, batch, &message));
        else
            put_through_writer("w", 0);
        cr_assert_gt(count_syncs(), syncs, "change %d", change);
        syncs = count_syncs();
    }
    sifs_batch_free(batch);
}

enum {
    THREADS = 4,
    ROUNDS = 250,
    SHARED_KEYS = 8
};

/* Every value is one byte repeated, and that byte gives its length. */
static size_t length_for(guint8 byte)
{
    return 1 + (size_t)byte * byte;
}

static void check_value(const guint8 *value, size_t size)
{
    g_assert_cmpuint(size, ==, length_for(value[0]));
    g_assert_true(memcmp(value, value + 1, size - 1) == 0);
}

static void check_iteration(void)
{
    sifs_iterator *iterator;
    g_assert_cmpint(sifs_iterator_open(store, "", SIFS_FETCH_VALUE, NULL, NULL, &iterator, NULL),
                    ==, 0);
    int steady = 0, result;
    for (const sifs_entry *entry;
         !(result = sifs_iterator_next(iterator, &entry, NULL)) && entry;) {
        check_value(entry->value, entry->info.size);
        steady += g_str_has_suffix(entry->key, "steady");
    }
    g_assert_true(result == 0 && steady == 1);
    sifs_iterator_close(iterator);
}

static void *churn(void *seed)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(GPOINTER_TO_UINT(seed));
    g_autofree guint8 *bytes = g_malloc(length_for(255));
    for (int round = 0; round < ROUNDS; round++) {
        int number = g_rand_int_range(random, 0, SHARED_KEYS);
        g_autofree char *key = g_strdup_printf("d%d/%d", number % 2, number);
        guint8 byte = (guint8)g_rand_int(random);
        size_t size = length_for(byte);
        memset(bytes, byte, size);
        g_autofree void *value = NULL;
        sifs_writer *writer;
        int action = g_rand_int_range(random, 0, 8), result = 0;
        if (action < 2) {
            g_assert_cmpint(sifs_put(store, key, bytes, size, 0, NULL), ==, 0);
        } else if (action == 2) {
            g_assert_cmpint(sifs_writer_open(store, key, 0, &writer, NULL), ==, 0);
            g_assert_cmpint(sifs_writer_write(writer, bytes, size, NULL), ==, 0);
            g_assert_cmpint(sifs_writer_commit(writer, NULL), ==, 0);
        } else if (action == 3) {
            result = sifs_delete(store, key, NULL);
        } else if (action == 4) {
            check_iteration();
        } else if ((result = sifs_get(store, key, &value, &size, NULL)) == 0) {
            check_value(value, size);
        }
        g_assert_true(result == 0 || result == -ENOENT);
    }
    return NULL;
}

Test(library, threads_never_see_a_torn_value)
{
    reopen("max_file_size=256K");
    assert_ok(sifs_put(store, "d0/steady", "", 1, 0, &message));
    guint32 seed = 1;
    printf("seed %u\n", seed);
    GThread *threads[THREADS];
    for (guint i = 0; i < THREADS; i++)
        threads[i] = g_thread_new(NULL, churn, GUINT_TO_POINTER(seed + i));
    for (guint i = 0; i < THREADS; i++)
        g_thread_join(threads[i]);
    reopen(NULL);
    check_iteration();
}
