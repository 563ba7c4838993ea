/* libsifs: writers and readers. */
#include <fcntl.h>

#include "api/library.h"
#include "fs/unnamed.h"

/* The Fs is locked for each piece, so this is how long other threads may have to wait. */
enum {
    PIECE_BYTES = 256 * 1024
};

struct sifs_writer {
    sifs_store *store;
    char *key;
    gint64 ttl_ms;
    FsHandle *unnamed;
    guint64 size;
    GError *failure;
};

struct sifs_reader {
    Fs *fs;
    FsPath *path; /* an inode may be used only while its directories are referenced */
    FsHandle *handle;
};

int sifs_writer_open(sifs_store *store, const char *key, int64_t ttl_ms, sifs_writer **writer,
                     char **message)
{
    GError *failure = NULL;
    FsHandle *unnamed = library_check_put(key, NULL, 0, ttl_ms, &failure)
                            ? fs_create_value(store->fs, key, &failure)
                            : NULL;
    if (unnamed) {
        *writer = g_new(sifs_writer, 1);
        **writer = (sifs_writer){
            .store = store, .key = g_strdup(key), .ttl_ms = ttl_ms, .unnamed = unnamed};
    }
    return library_key_result(key, failure, message);
}

static gboolean append(sifs_writer *writer, Slice bytes, GError **error)
{
    if (!library_check_put(writer->key, bytes.data, bytes.length, 0, error))
        return FALSE;
    while (bytes.length) {
        Slice piece = slice_of(bytes.data, MIN(bytes.length, PIECE_BYTES));
        if (!fs_write(writer->store->fs, writer->unnamed, piece, writer->size, error))
            return FALSE;
        writer->size += piece.length;
        bytes = slice_after(bytes, piece.length);
    }
    return TRUE;
}

int sifs_writer_write(sifs_writer *writer, const void *bytes, size_t size, char **message)
{
    if (!writer->failure && append(writer, slice_of(bytes, size), &writer->failure))
        return 0;
    return library_key_result(writer->key, g_error_copy(writer->failure), message);
}

int sifs_writer_commit(sifs_writer *writer, char **message)
{
    GError *failure = g_steal_pointer(&writer->failure);
    if (!failure &&
        fs_put_value(writer->store->fs, writer->unnamed, writer->key, writer->ttl_ms, &failure))
        library_honour_sync_writes(writer->store, &failure);
    int result = library_key_result(writer->key, failure, message);
    sifs_writer_abort(writer);
    return result;
}

void sifs_writer_abort(sifs_writer *writer)
{
    if (!writer)
        return;
    fs_release(writer->store->fs, writer->unnamed);
    g_clear_error(&writer->failure);
    g_free(writer->key);
    g_free(writer);
}

int sifs_reader_open(sifs_store *store, const char *key, sifs_reader **reader, sifs_info *info,
                     char **message)
{
    GError *failure = NULL;
    g_autoptr(FsPath) path = library_find_key(store, key, &failure);
    FsHandle *handle =
        path ? fs_open_file(store->fs, fs_path_stat(path)->st.st_ino, O_RDONLY, &failure) : NULL;
    if (handle) {
        if (info)
            *info = library_info(fs_path_stat(path));
        *reader = g_new(sifs_reader, 1);
        **reader = (sifs_reader){store->fs, g_steal_pointer(&path), handle};
    }
    return library_key_result(key, failure, message);
}

int sifs_reader_read(sifs_reader *reader, void *buffer, size_t size, uint64_t offset, size_t *count,
                     char **message)
{
    GError *failure = NULL;
    gssize read = fs_read(reader->fs, reader->handle, buffer, size, offset, &failure);
    if (read >= 0)
        *count = (size_t)read;
    return library_result(failure, message);
}

void sifs_reader_close(sifs_reader *reader)
{
    if (!reader)
        return;
    fs_release(reader->fs, reader->handle);
    fs_path_free(reader->path);
    g_free(reader);
}
