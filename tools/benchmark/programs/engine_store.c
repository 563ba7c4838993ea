/* The engine of sifs, below files and directories. */
#include <err.h>

#include "engine.h"
#include "store/store.h"

typedef struct {
    Options options;
    Store *store;
} Database;

static void *open_store(const char *path, bool synced)
{
    Database *database = g_new0(Database, 1);
    options_init(&database->options);
    database->options.cache_size = ENGINE_CACHE_MIB * MIB;
    database->options.sync_writes = synced;
    StoreConfig config = {.env = env_default(), .options = &database->options, .create = TRUE};
    GError *error = NULL;
    database->store = store_open(path, &config, &error);
    if (!database->store)
        errx(1, "%s", error->message);
    return database;
}

static void close_store(void *data)
{
    g_autofree Database *database = data;
    GError *error = NULL;
    if (!store_close(database->store, &error))
        errx(1, "%s", error->message);
    options_clear(&database->options);
}

static void put(void *data, const char *key, const void *value, size_t size)
{
    const Database *database = data;
    Put change = {.key = slice_of(key, strlen(key)), .value = slice_of(value, size)};
    GError *error = NULL;
    if (!store_write(database->store, &change, &error) ||
        (database->options.sync_writes && !store_sync(database->store, &error)))
        errx(1, "%s", error->message);
}

static bool holds(void *data, const char *key, const void *value, size_t size)
{
    const Database *database = data;
    g_auto(StoreEntry) entry = {0};
    GError *error = NULL;
    if (!store_load(database->store, slice_of(key, strlen(key)), STORE_VALUE, &entry, &error))
        errx(1, "%s", error->message);
    return entry.found && slice_equal(entry.value, slice_of(value, size));
}

const Engine engine_store = {"sifs", open_store, close_store, put, holds, NULL};
