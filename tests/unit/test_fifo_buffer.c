#include <criterion/criterion.h>
#include <stdatomic.h>

#include "cache/fifo_buffer.h"

TestSuite(fifo_buffer, .timeout = 120);

typedef struct {
    guint writer;
    guint number;
    gsize bytes;
    gboolean analyzed;
    gboolean indexed;
} Item;

typedef struct {
    GMutex gate; /* held by a test to stall the analyzer */
    atomic_uint analyzed;
    atomic_uint evicted;
    atomic_uint last_evicted;
} Owner;

static gsize analyze(void *data, void *item)
{
    Owner *owner = data;
    g_mutex_lock(&owner->gate);
    g_mutex_unlock(&owner->gate);
    g_assert_false(((Item *)item)->analyzed);
    ((Item *)item)->analyzed = TRUE;
    owner->analyzed++;
    return ((Item *)item)->bytes;
}

static void index_item(void *data, void *item)
{
    g_assert_true(((Item *)item)->analyzed);
    ((Item *)item)->indexed = TRUE;
}

static void evict(void *data, void *item)
{
    Owner *owner = data;
    owner->last_evicted = ((Item *)item)->number;
    owner->evicted++;
    g_free(item);
}

static FifoBuffer *new_buffer(Owner *owner, gsize capacity_bytes, guint max_backlog)
{
    return fifo_buffer_new(
        &(FifoBufferConfig){capacity_bytes, max_backlog, analyze, index_item, evict, owner});
}

static gboolean put(FifoBuffer *buffer, Item item)
{
    Item *copy = g_memdup2(&item, sizeof item);
    if (fifo_buffer_put(buffer, copy))
        return TRUE;
    g_free(copy);
    return FALSE;
}

static void put_range(FifoBuffer *buffer, guint first, guint last, gsize bytes)
{
    for (guint number = first; number <= last; number++)
        cr_assert(put(buffer, (Item){.number = number, .bytes = bytes}));
}

static gboolean append_number(void *data, const void *item)
{
    g_assert_true(((const Item *)item)->indexed);
    g_string_append_printf(data, "%u ", ((const Item *)item)->number);
    return TRUE;
}

static void expect_items(FifoBuffer *buffer, const char *expected)
{
    g_autoptr(GString) seen = g_string_new(NULL);
    fifo_buffer_search(buffer, append_number, seen);
    cr_assert_str_eq(seen->str, expected);
}

Test(fifo_buffer, evicts_the_oldest_only_above_the_capacity)
{
    Owner owner = {0};
    g_autoptr(FifoBuffer) buffer = new_buffer(&owner, 100, 100);
    expect_items(buffer, "");
    put_range(buffer, 1, 4, 25);
    expect_items(buffer, "1 2 3 4 ");
    cr_assert_eq(fifo_buffer_bytes(buffer), 100);

    put_range(buffer, 5, 5, 26);
    expect_items(buffer, "3 4 5 ");
    cr_assert_eq(owner.last_evicted, 2);
    cr_assert_eq(fifo_buffer_bytes(buffer), 76);
}

Test(fifo_buffer, an_item_above_the_capacity_does_not_stay)
{
    Owner owner = {0};
    g_autoptr(FifoBuffer) buffer = new_buffer(&owner, 100, 100);
    put_range(buffer, 1, 1, 10);
    put_range(buffer, 2, 2, 101);
    expect_items(buffer, "");
    put_range(buffer, 3, 3, 10);
    expect_items(buffer, "3 ");
}

Test(fifo_buffer, clear_takes_what_was_put_before_it)
{
    Owner owner = {0};
    g_autoptr(FifoBuffer) buffer = new_buffer(&owner, 1000, 100);
    fifo_buffer_clear(buffer);
    put_range(buffer, 1, 50, 1);
    fifo_buffer_clear(buffer);
    cr_assert_eq(owner.evicted, 50);
    cr_assert_eq(fifo_buffer_bytes(buffer), 0);
    put_range(buffer, 51, 52, 1);
    expect_items(buffer, "51 52 ");
}

Test(fifo_buffer, a_full_backlog_refuses_instead_of_waiting)
{
    Owner owner = {0};
    g_autoptr(FifoBuffer) buffer = new_buffer(&owner, 1000, 3);
    g_mutex_lock(&owner.gate);
    put_range(buffer, 1, 3, 1);
    cr_assert_not(put(buffer, (Item){.number = 4}));
    g_mutex_unlock(&owner.gate);
    fifo_buffer_settle(buffer);
    put_range(buffer, 5, 5, 1);
    expect_items(buffer, "1 2 3 5 ");
}

Test(fifo_buffer, free_evicts_every_item)
{
    Owner owner = {0};
    FifoBuffer *buffer = new_buffer(&owner, 10, 1000);
    put_range(buffer, 1, 1000, 1);
    fifo_buffer_free(buffer);
    cr_assert_eq(owner.evicted, 1000);
}

typedef struct {
    FifoBuffer *buffer;
    Owner *owner;
} Flood;

static gboolean flood_and_stop(void *data, const void *item)
{
    const Flood *flood = data;
    put_range(flood->buffer, 3, 9, 50);
    while (flood->owner->analyzed < 3)
        g_usleep(1000);
    g_usleep(50 * 1000);
    cr_assert_eq(flood->owner->evicted, 0);
    cr_assert_eq(flood->owner->analyzed, 3);
    return FALSE;
}

Test(fifo_buffer, a_search_holds_up_eviction_and_the_size_stays_bounded)
{
    Owner owner = {0};
    g_autoptr(FifoBuffer) buffer = new_buffer(&owner, 100, 100);
    put_range(buffer, 1, 2, 50);
    fifo_buffer_search(buffer, flood_and_stop, &(Flood){buffer, &owner});
    expect_items(buffer, "8 9 ");
}

/* How often the buffer's threads have left the processor. */
static guint64 count_worker_switches(void)
{
    guint64 switches = 0;
    guint workers = 0;
    g_autoptr(GDir) tasks = g_dir_open("/proc/self/task", 0, NULL);
    for (const char *task; (task = g_dir_read_name(tasks));) {
        g_autofree char *path = g_strdup_printf("/proc/self/task/%s/status", task);
        g_autofree char *status = NULL;
        if (!g_file_get_contents(path, &status, NULL, NULL) || !strstr(status, "Name:\tfifo-"))
            continue;
        workers += strstr(status, "State:\tS") != NULL;
        const char *field = "\nvoluntary_ctxt_switches:";
        switches += g_ascii_strtoull(strstr(status, field) + strlen(field), NULL, 10);
    }
    return workers == 3 ? switches : 0;
}

Test(fifo_buffer, idle_workers_stay_asleep)
{
    Owner owner = {0};
    g_autoptr(FifoBuffer) buffer = new_buffer(&owner, 10, 100);
    put_range(buffer, 1, 20, 1);
    fifo_buffer_settle(buffer);
    gboolean quiet = FALSE;
    for (guint attempt = 0; attempt < 20 && !quiet; attempt++) {
        guint64 before = count_worker_switches();
        g_usleep(300 * 1000);
        quiet = before && count_worker_switches() == before;
    }
    cr_assert(quiet);
}

enum {
    WRITERS = 4,
    ITEMS_EACH = 5000,
    STRESS_CAPACITY = 4000,
    STRESS_ITEM_MAX = 64
};

typedef struct {
    FifoBuffer *buffer;
    atomic_uint started;
    atomic_uint finished;
} Stress;

static void *write_items(void *data)
{
    Stress *stress = data;
    guint writer = stress->started++;
    for (guint number = 1; number <= ITEMS_EACH; number++) {
        Item item = {.writer = writer, .number = number, .bytes = 1 + number % STRESS_ITEM_MAX};
        while (!put(stress->buffer, item))
            fifo_buffer_settle(stress->buffer);
    }
    stress->finished++;
    return NULL;
}

static gboolean check_unbroken(void *data, const void *found)
{
    guint *last = data;
    const Item *item = found;
    g_assert_true(item->indexed);
    g_assert_true(!last[item->writer] || item->number == last[item->writer] + 1);
    last[item->writer] = item->number;
    return TRUE;
}

static void *search_items(void *data)
{
    Stress *stress = data;
    for (guint round = 1; stress->finished < WRITERS; round++) {
        fifo_buffer_search(stress->buffer, check_unbroken, (guint[WRITERS]){0});
        g_assert_cmpuint(fifo_buffer_bytes(stress->buffer), <=, STRESS_CAPACITY + STRESS_ITEM_MAX);
        if (round % 16 == 0)
            fifo_buffer_clear(stress->buffer);
    }
    return NULL;
}

Test(fifo_buffer, threads_put_search_and_clear)
{
    Owner owner = {0};
    Stress stress = {.buffer = new_buffer(&owner, STRESS_CAPACITY, 64)};
    GThread *threads[WRITERS + 2];
    for (guint i = 0; i < G_N_ELEMENTS(threads); i++)
        threads[i] = g_thread_new(NULL, i < WRITERS ? write_items : search_items, &stress);
    for (guint i = 0; i < G_N_ELEMENTS(threads); i++)
        g_thread_join(threads[i]);
    fifo_buffer_clear(stress.buffer);
    cr_assert_eq(owner.analyzed, WRITERS * ITEMS_EACH);
    cr_assert_eq(owner.evicted, WRITERS * ITEMS_EACH);
    fifo_buffer_free(stress.buffer);
}
