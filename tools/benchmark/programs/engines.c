/* One workload for each key-value engine: ENTRIES puts, then GETS random gets, then SYNCED more
 * puts from 16 threads. Keys are 16 bytes in random order, and values 1 KiB and incompressible. */
#include <err.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "engine.h"
#include "workload.h"

#define USAGE "usage: sifs|libsifs|RocksDB|LMDB DIR ENTRIES GETS SYNCED"

enum {
    VALUE_SIZE = 1024,
    SYNCED_THREADS = 16
};

typedef struct {
    char key[17];
    uint64_t value[VALUE_SIZE / 8 + 1];
} Entry;

typedef struct {
    const Engine *engine;
    void *database;
    size_t first;
    size_t count;
    size_t threads;
} Puts;

static void entry_make(Entry *entry, size_t number)
{
    snprintf(entry->key, sizeof entry->key, "%016" PRIx64, workload_mix(number + 1));
    workload_fill(entry->value, VALUE_SIZE, number);
}

static void put_share(const void *data, size_t thread)
{
    const Puts *puts = data;
    for (size_t i = thread; i < puts->count; i += puts->threads) {
        Entry entry;
        entry_make(&entry, puts->first + i);
        puts->engine->put(puts->database, entry.key, entry.value, VALUE_SIZE);
    }
}

static void time_puts(const char *name, Puts puts)
{
    double started_s = workload_now_s();
    workload_run(put_share, &puts, puts.threads);
    workload_print_rate(name, puts.count, started_s);
}

static void time_gets(const Engine *engine, void *database, size_t entries, size_t count)
{
    double started_s = workload_now_s();
    for (size_t i = 0; i < count; i++) {
        Entry entry;
        entry_make(&entry, workload_mix(~i) % entries);
        if (!engine->holds(database, entry.key, entry.value, VALUE_SIZE))
            errx(1, "%s: wrong or missing value", entry.key);
    }
    workload_print_rate("get", count, started_s);
}

/* So that one phase does not pay for the one before. */
static void settle(const Engine *engine, void *database, const char *path)
{
    if (engine->settle)
        engine->settle(database);
    int fd = open(path, O_RDONLY | O_DIRECTORY);
    if (fd < 0 || syncfs(fd) != 0 || close(fd) != 0)
        err(1, "sync %s", path);
}

static const Engine *engine_named(const char *name)
{
    const Engine *engines[] = {&engine_store, &engine_library, &engine_rocksdb, &engine_lmdb};
    for (size_t i = 0; i < sizeof engines / sizeof *engines; i++)
        if (strcmp(name, engines[i]->name) == 0)
            return engines[i];
    errx(2, USAGE);
}

int main(int argc, char **argv)
{
    if (argc != 6)
        errx(2, USAGE);
    const Engine *engine = engine_named(argv[1]);
    const char *path = argv[2];
    size_t entries = workload_parse_count(argv[3]);
    size_t gets = workload_parse_count(argv[4]);
    size_t synced = workload_parse_count(argv[5]);
    if (entries == 0)
        errx(2, USAGE);

    void *database = engine->open(path, false);
    time_puts("put", (Puts){engine, database, 0, entries, 1});
    settle(engine, database, path);
    time_gets(engine, database, entries, gets);
    engine->close(database);

    database = engine->open(path, true);
    settle(engine, database, path);
    time_puts("synced_put", (Puts){engine, database, entries, synced, SYNCED_THREADS});
    engine->close(database);
    return 0;
}
