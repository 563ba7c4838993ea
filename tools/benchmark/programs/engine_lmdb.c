/* LMDB, with a transaction for each call. Its cache is the page cache, which has no bound. */
#include <err.h>
#include <glib.h>
#include <lmdb.h>

#include "engine.h"

#define MAP_BYTES ((size_t)16 << 30)

typedef struct {
    MDB_env *environment;
    MDB_dbi table;
} Database;

static void check(int status)
{
    if (status != MDB_SUCCESS)
        errx(1, "LMDB: %s", mdb_strerror(status));
}

static MDB_txn *begin(const Database *database, unsigned flags)
{
    MDB_txn *transaction;
    check(mdb_txn_begin(database->environment, NULL, flags, &transaction));
    return transaction;
}

static void *open_lmdb(const char *path, bool synced)
{
    Database *database = g_new(Database, 1);
    check(mdb_env_create(&database->environment));
    check(mdb_env_set_mapsize(database->environment, MAP_BYTES));
    check(mdb_env_open(database->environment, path, synced ? 0 : MDB_NOSYNC | MDB_WRITEMAP, 0600));
    MDB_txn *transaction = begin(database, 0);
    check(mdb_dbi_open(transaction, NULL, 0, &database->table));
    check(mdb_txn_commit(transaction));
    return database;
}

static void close_lmdb(void *data)
{
    g_autofree Database *database = data;
    mdb_env_close(database->environment);
}

static void put(void *data, const char *key, const void *value, size_t size)
{
    const Database *database = data;
    MDB_txn *transaction = begin(database, 0);
    check(mdb_put(transaction, database->table, &(MDB_val){strlen(key), (void *)key},
                  &(MDB_val){size, (void *)value}, 0));
    check(mdb_txn_commit(transaction));
}

static bool holds(void *data, const char *key, const void *value, size_t size)
{
    const Database *database = data;
    MDB_txn *transaction = begin(database, MDB_RDONLY);
    MDB_val found;
    check(mdb_get(transaction, database->table, &(MDB_val){strlen(key), (void *)key}, &found));
    bool same = found.mv_size == size && memcmp(found.mv_data, value, size) == 0;
    mdb_txn_abort(transaction);
    return same;
}

const Engine engine_lmdb = {"LMDB", open_lmdb, close_lmdb, put, holds, NULL};
