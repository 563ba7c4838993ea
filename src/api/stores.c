/* libsifs: the calls on a store as a whole. */
#include <unistd.h>

#include "api/library.h"

enum {
    LOCK_WAIT_MS = 2000
};

const char *sifs_version(void)
{
    return SIFS_VERSION;
}

void sifs_free(void *memory)
{
    g_free(memory);
}

/* Returns the absolute path, so that the program is free to change its directory. */
static char *configure(const char *path, const char *text, Options *options, StoreConfig *config,
                       GError **error)
{
    *config = (StoreConfig){.env = env_default(), .options = options, .lock_wait_ms = LOCK_WAIT_MS};
    if (!path || !*path) {
        fail(error, EINVAL, "the path of the store is empty");
        return NULL;
    }
    if (text && !options_parse(options, text, error))
        return NULL;
    g_autofree char *directory = g_get_current_dir();
    if (options->index_dir && !g_path_is_absolute(options->index_dir)) {
        g_autofree char *relative = options->index_dir;
        options->index_dir = g_build_filename(directory, relative, NULL);
    }
    return g_path_is_absolute(path) ? g_strdup(path) : g_build_filename(directory, path, NULL);
}

static gboolean open_store(const char *path, unsigned flags, const char *text, sifs_store **store,
                           GError **error)
{
    if (flags & ~(unsigned)SIFS_CREATE)
        return fail(error, EINVAL, "unknown flags %#x", flags);
    g_auto(Options) options;
    options_init(&options);
    StoreConfig config;
    g_autofree char *absolute = configure(path, text, &options, &config, error);
    config.create = (flags & SIFS_CREATE) != 0;
    Fs *fs = absolute ? fs_open(absolute, &config, error) : NULL;
    if (!fs)
        return FALSE;
    guint64 memory_bytes = (guint64)sysconf(_SC_PHYS_PAGES) * (guint64)sysconf(_SC_PAGESIZE);
    *store = g_new(sifs_store, 1);
    **store = (sifs_store){
        .fs = fs,
        .sync_writes = options.sync_writes,
        .memory_bytes = (gsize)MIN(memory_bytes, G_MAXSSIZE),
    };
    return TRUE;
}

int sifs_open(const char *path, unsigned flags, const char *options, sifs_store **store,
              char **message)
{
    GError *failure = NULL;
    open_store(path, flags, options, store, &failure);
    return library_result(failure, message);
}

int sifs_close(sifs_store *store, char **message)
{
    GError *failure = NULL;
    if (store)
        fs_close(store->fs, &failure);
    g_free(store);
    return library_result(failure, message);
}

int sifs_destroy(const char *path, const char *options, char **message)
{
    g_auto(Options) parsed;
    options_init(&parsed);
    StoreConfig config;
    GError *failure = NULL;
    g_autofree char *absolute = configure(path, options, &parsed, &config, &failure);
    if (absolute)
        store_destroy(absolute, &config, &failure);
    return library_result(failure, message);
}

int sifs_sync(sifs_store *store, char **message)
{
    GError *failure = NULL;
    store_sync(fs_store(store->fs), &failure);
    return library_result(failure, message);
}

int sifs_clear(sifs_store *store, char **message)
{
    GError *failure = NULL;
    fs_clear(store->fs, &failure);
    return library_result(failure, message);
}

int sifs_purge(sifs_store *store, sifs_listener listener, void *data, char **message)
{
    GError *failure = NULL;
    if (fs_purge(store->fs, listener, data, &failure))
        library_honour_sync_writes(store, &failure);
    return library_result(failure, message);
}
