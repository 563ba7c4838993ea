/* libsifs, where each entry is a file. */
#include <err.h>
#include <sifs/sifs.h>
#include <stdio.h>
#include <string.h>

#include "engine.h"

static void *open_library(const char *path, bool synced)
{
    char options[64];
    snprintf(options, sizeof options, "cache_size=%dM%s", ENGINE_CACHE_MIB,
             synced ? ",sync_writes" : "");
    sifs_store *store;
    char *message;
    if (sifs_open(path, SIFS_CREATE, options, &store, &message) != 0)
        errx(1, "%s", message);
    return store;
}

static void close_library(void *store)
{
    char *message;
    if (sifs_close(store, &message) != 0)
        errx(1, "%s", message);
}

static void put(void *store, const char *key, const void *value, size_t size)
{
    char *message;
    if (sifs_put(store, key, value, size, 0, &message) != 0)
        errx(1, "%s", message);
}

static bool holds(void *store, const char *key, const void *value, size_t size)
{
    void *found;
    size_t found_size;
    char *message;
    if (sifs_get(store, key, &found, &found_size, &message) != 0)
        errx(1, "%s", message);
    bool same = found_size == size && memcmp(found, value, size) == 0;
    sifs_free(found);
    return same;
}

const Engine engine_library = {"libsifs", open_library, close_library, put, holds, NULL};
