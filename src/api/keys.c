/* libsifs: the calls on one key, and batches of them. */
#include "api/library.h"

/* A larger value is put through a writer, rather than copied whole. */
#define WHOLE_VALUE_BYTES (4 * MIB)
#define LIBRARY_BATCH_MAX_BYTES (128 * MIB)

/* What a change is reckoned to need beside its key and value. */
enum {
    STEP_BYTES = 128
};

struct sifs_batch {
    GArray *steps; /* each owns one block, which starts with its path */
    gsize bytes;
};

static gboolean apply(sifs_store *store, FsStep *steps, gsize count, GError **error)
{
    return fs_apply(store->fs, steps, count, error) && library_honour_sync_writes(store, error);
}

static int put_streamed(sifs_store *store, const char *key, const void *value, size_t size,
                        int64_t ttl_ms, char **message)
{
    sifs_writer *writer;
    int result = sifs_writer_open(store, key, ttl_ms, &writer, message);
    if (result != 0)
        return result;
    sifs_writer_write(writer, value, size, NULL);
    return sifs_writer_commit(writer, message);
}

int sifs_put(sifs_store *store, const char *key, const void *value, size_t size, int64_t ttl_ms,
             char **message)
{
    GError *failure = NULL;
    if (!library_check_put(key, value, size, ttl_ms, &failure))
        return library_key_result(key, failure, message);
    if (size > WHOLE_VALUE_BYTES)
        return put_streamed(store, key, value, size, ttl_ms, message);
    FsStep step = {
        .kind = FS_STEP_PUT,
        .path = key,
        .value = slice_of(value, size),
        .attributes.ttl_ms = ttl_ms,
    };
    apply(store, &step, 1, &failure);
    return library_key_result(key, failure, message);
}

int sifs_get(sifs_store *store, const char *key, void **value, size_t *size, char **message)
{
    GError *failure = NULL;
    guint8 *bytes;
    gsize length;
    if (library_check_key(key, &failure) &&
        fs_get(store->fs, key, store->memory_bytes, &bytes, &length, &failure)) {
        *value = bytes;
        *size = length;
    } else if (error_is(failure, EFBIG)) {
        g_clear_error(&failure);
        library_fail_too_large(&failure);
    }
    return library_key_result(key, failure, message);
}

int sifs_stat(sifs_store *store, const char *key, sifs_info *info, char **message)
{
    GError *failure = NULL;
    g_autoptr(FsPath) path = library_find_key(store, key, &failure);
    if (path && info)
        *info = library_info(fs_path_stat(path));
    return library_key_result(key, failure, message);
}

int sifs_delete(sifs_store *store, const char *key, char **message)
{
    GError *failure = NULL;
    FsStep step = {.kind = FS_STEP_REMOVE, .path = key};
    if (library_check_key(key, &failure) && apply(store, &step, 1, &failure) && !step.existed)
        fail(&failure, ENOENT, "no such key");
    return library_key_result(key, failure, message);
}

static gboolean set_ttl(sifs_store *store, const char *key, int64_t ttl_ms, GError **error)
{
    if (!library_check_put(key, NULL, 0, ttl_ms, error))
        return FALSE;
    g_autoptr(FsPath) path = fs_resolve(store->fs, key, error);
    return path && fs_set_ttl(store->fs, fs_path_stat(path)->st.st_ino, ttl_ms, error) &&
           library_honour_sync_writes(store, error);
}

int sifs_set_ttl(sifs_store *store, const char *key, int64_t ttl_ms, char **message)
{
    GError *failure = NULL;
    set_ttl(store, key, ttl_ms, &failure);
    return library_key_result(key, failure, message);
}

int sifs_inspect(sifs_store *store, const char *key, char **text, char **message)
{
    GError *failure = NULL;
    gboolean found;
    char *described =
        library_check_key(key, &failure) ? fs_inspect(store->fs, key, &found, &failure) : NULL;
    if (described)
        *text = described;
    return library_key_result(key, failure, message);
}

/* Batches */

static void clear_step(void *step)
{
    g_free((char *)((FsStep *)step)->path);
}

sifs_batch *sifs_batch_new(void)
{
    sifs_batch *batch = g_new0(sifs_batch, 1);
    batch->steps = g_array_new(FALSE, FALSE, sizeof(FsStep));
    g_array_set_clear_func(batch->steps, clear_step);
    return batch;
}

void sifs_batch_free(sifs_batch *batch)
{
    if (batch)
        g_array_unref(batch->steps);
    g_free(batch);
}

/* Copies the step's path and value. */
static gboolean add_step(sifs_batch *batch, FsStep step, GError **error)
{
    /* A bad key is refused now, rather than with the whole batch. */
    g_auto(GStrv) names = fs_path_split(step.path, error);
    if (!names)
        return FALSE;
    gsize path_bytes = strlen(step.path) + 1;
    gsize room = LIBRARY_BATCH_MAX_BYTES - batch->bytes;
    if (step.value.length > room || path_bytes + STEP_BYTES > room - step.value.length)
        return fail(error, EFBIG, "the batch would hold more than 128 MiB");
    guint8 *block = g_try_malloc(path_bytes + step.value.length);
    if (!block)
        return fail(error, ENOMEM, "the value does not fit in memory");

    encode_bytes(encode_bytes(block, slice_of(step.path, path_bytes)), step.value);
    step.path = (char *)block;
    step.value.data = block + path_bytes;
    g_array_append_val(batch->steps, step);
    batch->bytes += path_bytes + step.value.length + STEP_BYTES;
    return TRUE;
}

int sifs_batch_put(sifs_batch *batch, const char *key, const void *value, size_t size,
                   int64_t ttl_ms, char **message)
{
    GError *failure = NULL;
    FsStep step = {
        .kind = FS_STEP_PUT,
        .path = key,
        .value = slice_of(value, size),
        .attributes.ttl_ms = ttl_ms,
    };
    if (library_check_put(key, value, size, ttl_ms, &failure))
        add_step(batch, step, &failure);
    return library_key_result(key, failure, message);
}

int sifs_batch_delete(sifs_batch *batch, const char *key, char **message)
{
    GError *failure = NULL;
    if (library_check_key(key, &failure))
        add_step(batch, (FsStep){.kind = FS_STEP_REMOVE, .path = key}, &failure);
    return library_key_result(key, failure, message);
}

int sifs_apply(sifs_store *store, sifs_batch *batch, char **message)
{
    guint count = batch->steps->len;
    if (count == 0)
        return 0;
    FsStep *steps = &g_array_index(batch->steps, FsStep, 0);
    GError *failure = NULL;
    apply(store, steps, count, &failure);
    /* Among several, fs_apply names the one at fault. */
    return library_key_result(count == 1 ? steps->path : NULL, failure, message);
}
