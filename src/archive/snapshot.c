#include "archive/snapshot.h"

#include "archive/store_maker.h"

typedef struct {
    StoreMaker *maker;
    const ManifestFile *file;
} FileCopy;

static gboolean write_piece(void *data, LogPart part, guint32 offset, Slice piece, GError **error)
{
    const FileCopy *copy = data;
    return store_maker_write(copy->maker, copy->file, part, offset, piece, error);
}

static gboolean add_file(StoreMaker *maker, Store *store, const ManifestFile *file, Meter *meter,
                         GError **error)
{
    gboolean linked;
    if (!store_maker_link(maker, store_path(store), file, &linked, error))
        return FALSE;
    if (linked)
        return meter_advance(meter, log_file_bytes(file), error);
    return pinned_log_copy(store, file, write_piece, &(FileCopy){maker, file}, meter, error);
}

gboolean snapshot_create(Fs *fs, const char *path, Meter *meter, GError **error)
{
    Store *store = fs_store(fs);
    g_autoptr(StorePin) pin = pinned_log_take(fs, error);
    if (!pin)
        return FALSE;
    const Manifest *manifest = store_pin_manifest(pin);
    Disk disk = disk_without_reserve(store);
    g_autoptr(StoreMaker) maker = store_maker_new(&disk, path, manifest, error);
    if (!maker)
        return FALSE;

    const ManifestFile *files = (const ManifestFile *)manifest->files->data;
    for (guint i = 0; i < manifest->files->len; i++)
        meter->total_bytes += log_file_bytes(&files[i]);
    for (guint i = 0; i < manifest->files->len; i++) {
        if (!add_file(maker, store, &files[i], meter, error))
            return FALSE;
    }
    return store_maker_finish(maker, error);
}
