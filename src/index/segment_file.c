#include "index/segment_file.h"

#include "base/checksum.h"
#include "base/error.h"
#include "base/file_header.h"

#define KIND "INDX"
#define NAME_PREFIX "segment."

enum {
    HEAD_LENGTH = FILE_HEADER_LENGTH + 8,
    SHRINK_BLOCKS = 16
};

struct SegmentFile {
    const IndexConfig *config;
    char *path;
    guint64 salt;

    GMutex lock;
    DiskFile *disk_file; /* set before any node is on disk, so reading one needs no lock */
    gboolean changing;   /* the head on disk has a zero stamp */
    guint64 stamp;
    guint64 length;
};

SegmentFile *segment_file_new(const IndexConfig *config, guint number)
{
    SegmentFile *file = g_new0(SegmentFile, 1);
    file->config = config;
    file->path = g_strdup_printf("%s/" NAME_PREFIX "%u", config->directory, number);
    file->salt = random_id();
    g_mutex_init(&file->lock);
    return file;
}

SegmentFile *segment_file_open(const IndexConfig *config, guint number, GError **error)
{
    g_autoptr(SegmentFile) file = segment_file_new(config, number);
    DiskMode mode = config->read_only ? DISK_READ : DISK_WRITE;
    file->disk_file = disk_open(&config->env->disk, file->path, mode, error);
    if (!file->disk_file || !disk_size(file->disk_file, &file->length, error))
        return NULL;
    guint8 head[HEAD_LENGTH] = {0};
    if (disk_read_some(file->disk_file, head, sizeof head, 0, error) < 0 ||
        !file_header_decode(slice_of(head, sizeof head), KIND, file->path, &file->salt, error))
        return NULL;
    file->stamp = decode_fixed(head + FILE_HEADER_LENGTH, 8);
    return g_steal_pointer(&file);
}

void segment_file_free(SegmentFile *file)
{
    g_clear_pointer(&file->disk_file, disk_close);
    g_mutex_clear(&file->lock);
    g_free(file->path);
    g_free(file);
}

gboolean segment_file_remove_all(const IndexConfig *config, GError **error)
{
    g_autoptr(GPtrArray) names = disk_list(&config->env->disk, config->directory, error);
    if (!names)
        return FALSE;
    for (guint i = 0; i < names->len; i++) {
        const char *name = names->pdata[i];
        if (!g_str_has_prefix(name, NAME_PREFIX) ||
            !g_ascii_string_to_unsigned(name + strlen(NAME_PREFIX), 10, 0, G_MAXUINT, NULL, NULL))
            continue;
        g_autofree char *path = g_build_filename(config->directory, name, NULL);
        if (!disk_remove(&config->env->disk, path, error))
            return FALSE;
    }
    return TRUE;
}

const char *segment_file_path(const SegmentFile *file)
{
    return file->path;
}

guint64 segment_file_stamp(SegmentFile *file)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&file->lock);
    return file->stamp;
}

static gboolean fill_image(SegmentFile *file, ImagePool *pool, guint64 offset, NodeImage **image,
                           GError **error)
{
    if (!disk_read(file->disk_file, (*image)->bytes, (*image)->room, offset, error))
        return FALSE;
    gsize length = node_image_claimed_length(*image);
    if (length > (*image)->room) {
        node_image_free(pool, *image);
        *image = node_image_new(pool, length);
        if (!disk_read(file->disk_file, (*image)->bytes, (*image)->room, offset, error))
            return FALSE;
    }
    if (!node_image_is_intact(*image, file->salt + offset) || !node_image_parse(*image))
        return fail(error, ERROR_DAMAGED, "%s: damaged node at offset %" G_GUINT64_FORMAT,
                    file->path, offset);
    return TRUE;
}

NodeImage *segment_file_read(SegmentFile *file, ImagePool *pool, guint64 offset, GError **error)
{
    NodeImage *image = node_image_new(pool, 0);
    if (fill_image(file, pool, offset, &image, error))
        return image;
    node_image_free(pool, image);
    return NULL;
}

static gboolean write_bytes(SegmentFile *file, Slice bytes, guint64 offset, gboolean urgent,
                            GError **error)
{
    return urgent ? disk_write(file->disk_file, bytes, offset, error)
                  : disk_write_if_room(file->disk_file, bytes, offset, error);
}

static gboolean write_head(SegmentFile *file, guint64 stamp, gboolean urgent, GError **error)
{
    guint8 head[HEAD_LENGTH];
    file_header_encode(head, KIND, file->salt);
    encode_fixed(head + FILE_HEADER_LENGTH, stamp, 8);
    return write_bytes(file, slice_of(head, sizeof head), 0, urgent, error);
}

/* With the lock held. */
static gboolean begin_change(SegmentFile *file, gboolean urgent, GError **error)
{
    const IndexConfig *config = file->config;
    if (file->changing)
        return TRUE;
    if (config->read_only && file->stamp)
        return fail_errno(error, EROFS, "cannot write %s", file->path);
    if (!file->disk_file) {
        const Disk *disk = &config->env->disk;
        file->disk_file = config->read_only
                              ? disk_open(disk, config->directory, DISK_SCRATCH, error)
                              : disk_open(disk, file->path, DISK_CREATE, error);
    }
    file->stamp = 0;
    file->changing = file->disk_file && write_head(file, 0, urgent, error);
    return file->changing;
}

gboolean segment_file_write(SegmentFile *file, NodeImage *image, guint64 offset, gboolean urgent,
                            GError **error)
{
    g_mutex_lock(&file->lock);
    gboolean ready = begin_change(file, urgent, error);
    if (ready)
        file->length = MAX(file->length, offset + image->room);
    g_mutex_unlock(&file->lock);
    return ready &&
           write_bytes(file, node_image_seal(image, file->salt + offset), offset, urgent, error);
}

void segment_file_shrink(SegmentFile *file, guint64 length)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&file->lock);
    if (file->length >= length + (guint64)SHRINK_BLOCKS * file->config->node_size &&
        begin_change(file, FALSE, NULL) && disk_truncate(file->disk_file, length, NULL))
        file->length = length;
}

gboolean segment_file_seal(SegmentFile *file, guint64 length, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&file->lock);
    g_assert(file->changing);
    if (file->length > length && !disk_truncate(file->disk_file, length, error))
        return FALSE;
    file->length = length;
    file->changing = FALSE;
    guint64 stamp = random_id();
    if (!write_head(file, stamp, TRUE, error) || !disk_sync(file->disk_file, error))
        return FALSE;
    file->stamp = stamp;
    return TRUE;
}
