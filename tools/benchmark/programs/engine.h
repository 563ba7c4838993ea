/* A key-value engine, as engines.c drives it. Every call exits at a failure. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum {
    ENGINE_CACHE_MIB = 64
};

typedef struct {
    const char *name;

    /* Opens or creates a database in an existing directory. A put survives the death of the
     * process, and if `synced`, power loss too. */
    void *(*open)(const char *path, bool synced);
    void (*close)(void *database);

    /* Any number of threads may call this at once. */
    void (*put)(void *database, const char *key, const void *value, size_t size);

    /* Whether the key has this value. */
    bool (*holds)(void *database, const char *key, const void *value, size_t size);

    /* Waits for the work that puts have left to the background. May be NULL. */
    void (*settle)(void *database);
} Engine;

extern const Engine engine_store;
extern const Engine engine_library;
extern const Engine engine_rocksdb;
extern const Engine engine_lmdb;
