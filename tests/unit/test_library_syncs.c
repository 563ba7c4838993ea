/* The library takes no simulated disk, so this program stands between it and fdatasync. */
#include <criterion/criterion.h>
#include <glib.h>
#include <sifs/sifs.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "scratch_directory.h"

static atomic_uint syncs;

int fdatasync(int fildes)
{
    syncs++;
    return (int)syscall(SYS_fdatasync, fildes);
}

#define ASSERT_SYNCS(call)                                                                         \
    do {                                                                                           \
        guint before = syncs;                                                                      \
        cr_assert_eq(call, 0);                                                                     \
        cr_assert_gt(syncs, before, "%s did not sync", #call);                                     \
    } while (0)

/* The first write begins a log file, which syncs for reasons of its own. */
static sifs_store *open_and_write(const char *path, const char *options)
{
    sifs_store *store;
    cr_assert_eq(sifs_open(path, SIFS_CREATE, options, &store, NULL), 0);
    cr_assert_eq(sifs_put(store, "first", "1", 1, 0, NULL), 0);
    return store;
}

static void close_and_remove(sifs_store *store, char *path)
{
    cr_assert_eq(sifs_close(store, NULL), 0);
    scratch_directory_free(path);
}

Test(library_syncs, sifs_sync_covers_the_writes_before_it)
{
    char *path = scratch_directory_new();
    sifs_store *store = open_and_write(path, NULL);
    ASSERT_SYNCS(sifs_put(store, "key", "1", 1, 0, NULL) || sifs_sync(store, NULL));
    close_and_remove(store, path);
}

Test(library_syncs, sync_writes_covers_each_change)
{
    char *path = scratch_directory_new();
    sifs_store *store = open_and_write(path, "sync_writes");
    ASSERT_SYNCS(sifs_put(store, "key", "1", 1, 0, NULL));
    ASSERT_SYNCS(sifs_set_ttl(store, "key", 3600000, NULL));
    ASSERT_SYNCS(sifs_delete(store, "key", NULL));
    sifs_writer *writer;
    cr_assert_eq(sifs_writer_open(store, "key", 0, &writer, NULL), 0);
    ASSERT_SYNCS(sifs_writer_commit(writer, NULL));
    close_and_remove(store, path);
}
