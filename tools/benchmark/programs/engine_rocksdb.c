/* RocksDB with no compression, Bloom filters of 10 bits a key, and otherwise its defaults. */
#include <err.h>
#include <glib.h>
#include <rocksdb/c.h>

#include "engine.h"

typedef struct {
    rocksdb_t *handle;
    rocksdb_writeoptions_t *writing;
    rocksdb_readoptions_t *reading;
} Database;

static void check(const char *message)
{
    if (message)
        errx(1, "RocksDB: %s", message);
}

static void *open_rocksdb(const char *path, bool synced)
{
    rocksdb_cache_t *cache = rocksdb_cache_create_lru((size_t)ENGINE_CACHE_MIB << 20);
    rocksdb_block_based_table_options_t *tables = rocksdb_block_based_options_create();
    rocksdb_block_based_options_set_block_cache(tables, cache);
    rocksdb_block_based_options_set_filter_policy(tables,
                                                  rocksdb_filterpolicy_create_bloom_full(10));
    rocksdb_options_t *options = rocksdb_options_create();
    rocksdb_options_set_create_if_missing(options, 1);
    rocksdb_options_set_compression(options, rocksdb_no_compression);
    rocksdb_options_set_block_based_table_factory(options, tables);

    Database *database = g_new(Database, 1);
    char *message = NULL;
    database->handle = rocksdb_open(options, path, &message);
    check(message);
    database->reading = rocksdb_readoptions_create();
    database->writing = rocksdb_writeoptions_create();
    rocksdb_writeoptions_set_sync(database->writing, synced);

    rocksdb_options_destroy(options);
    rocksdb_block_based_options_destroy(tables);
    rocksdb_cache_destroy(cache);
    return database;
}

static void close_rocksdb(void *data)
{
    g_autofree Database *database = data;
    rocksdb_close(database->handle);
    rocksdb_readoptions_destroy(database->reading);
    rocksdb_writeoptions_destroy(database->writing);
}

static void put(void *data, const char *key, const void *value, size_t size)
{
    const Database *database = data;
    char *message = NULL;
    rocksdb_put(database->handle, database->writing, key, strlen(key), value, size, &message);
    check(message);
}

static bool holds(void *data, const char *key, const void *value, size_t size)
{
    const Database *database = data;
    char *message = NULL;
    rocksdb_pinnableslice_t *pinned =
        rocksdb_get_pinned(database->handle, database->reading, key, strlen(key), &message);
    check(message);
    if (!pinned)
        return false;
    size_t found_size;
    const char *found = rocksdb_pinnableslice_value(pinned, &found_size);
    bool same = found_size == size && memcmp(found, value, size) == 0;
    rocksdb_pinnableslice_destroy(pinned);
    return same;
}

static bool is_set(const Database *database, const char *property)
{
    uint64_t value;
    if (rocksdb_property_int(database->handle, property, &value) != 0)
        errx(1, "RocksDB has no property %s", property);
    return value != 0;
}

static void settle(void *database)
{
    while (is_set(database, "rocksdb.num-immutable-mem-table") ||
           is_set(database, "rocksdb.compaction-pending") ||
           is_set(database, "rocksdb.num-running-compactions"))
        g_usleep(10000);
}

const Engine engine_rocksdb = {"RocksDB", open_rocksdb, close_rocksdb, put, holds, settle};
