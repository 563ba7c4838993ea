#include "fs/attributes.h"

#include "fs/fs.h"

/* The usual ones come first, so that the mask is one byte. */
enum {
    FIELD_SIZE,
    FIELD_BLOCKS,
    FIELD_ATIME_NS,
    FIELD_UID,
    FIELD_GID,
    FIELD_CONTENT_ID,
    FIELD_MTIME_SECONDS,
    FIELD_MTIME_NS,
    FIELD_ATIME_SECONDS,
    FIELD_WRITTEN_MS,
    FIELD_TTL_MS,
    FIELD_MORE_LINKS,
    FIELD_SUBDIRECTORIES,
    FIELD_RDEV,
    FIELD_COUNT,
};

void attributes_clear(Attributes *attributes)
{
    g_clear_pointer(&attributes->xattrs, g_bytes_unref);
}

/* The arithmetic wraps, so any two times have a difference. */
static guint64 difference(gint64 value, gint64 base)
{
    return zigzag((guint64)value - (guint64)base);
}

static gint64 sum(guint64 coded_difference, gint64 base)
{
    return (gint64)((guint64)base + unzigzag(coded_difference));
}

struct timespec time_now(const Env *env)
{
    gint64 now_ns = env_now_ns(env);
    return (struct timespec){now_ns / NS_PER_SECOND, now_ns % NS_PER_SECOND};
}

gint64 time_to_ms(struct timespec time)
{
    return (gint64)((guint64)time.tv_sec * 1000 + (guint64)(time.tv_nsec / NS_PER_MS));
}

void attributes_encode(const Attributes *attributes, GByteArray *to)
{
    struct timespec ctime = attributes->ctime;
    const guint64 fields[FIELD_COUNT] = {
        [FIELD_SIZE] = attributes->size,
        [FIELD_BLOCKS] = attributes->blocks,
        [FIELD_ATIME_NS] = difference(attributes->atime.tv_nsec, ctime.tv_nsec),
        [FIELD_UID] = attributes->uid,
        [FIELD_GID] = attributes->gid,
        [FIELD_CONTENT_ID] = attributes->content_id,
        [FIELD_MTIME_SECONDS] = difference(attributes->mtime.tv_sec, ctime.tv_sec),
        [FIELD_MTIME_NS] = difference(attributes->mtime.tv_nsec, ctime.tv_nsec),
        [FIELD_ATIME_SECONDS] = difference(attributes->atime.tv_sec, ctime.tv_sec),
        [FIELD_WRITTEN_MS] = difference(attributes->written_ms, time_to_ms(ctime)),
        [FIELD_TTL_MS] = (guint64)attributes->ttl_ms,
        [FIELD_MORE_LINKS] = attributes->links - 1,
        [FIELD_SUBDIRECTORIES] = attributes->subdirectories,
        [FIELD_RDEV] = attributes->rdev,
    };
    guint64 mask = 0;
    for (guint i = 0; i < FIELD_COUNT; i++)
        mask |= (guint64)(fields[i] != 0) << i;

    guint8 *at = append_room(to, (gsize)(4 + FIELD_COUNT) * VARINT_MAX_LENGTH);
    at = encode_varint(at, attributes->mode);
    at = encode_varint(at, difference(ctime.tv_sec, 0));
    at = encode_varint(at, (guint64)ctime.tv_nsec);
    at = encode_varint(at, mask);
    for (guint i = 0; i < FIELD_COUNT; i++) {
        if (fields[i])
            at = encode_varint(at, fields[i]);
    }
    g_byte_array_set_size(to, (guint)(at - to->data));
    append_bytes(to, attributes_xattrs(attributes).rest);
}

static gboolean xattrs_are_valid(Slice bytes)
{
    Reader reader = reader_of(bytes);
    Slice name;
    Slice value;
    while (read_xattr(&reader, &name, &value))
        continue;
    return reader_finished(&reader);
}

static gboolean is_time(struct timespec time)
{
    return time.tv_nsec >= 0 && time.tv_nsec < NS_PER_SECOND;
}

gboolean attributes_decode(Slice meta, Attributes *attributes)
{
    Reader reader = reader_of(meta);
    guint32 mode = read_varint32(&reader, G_MAXUINT16);
    struct timespec ctime = {.tv_sec = sum(read_varint(&reader, G_MAXUINT64), 0)};
    ctime.tv_nsec = (long)read_varint(&reader, NS_PER_SECOND - 1);
    guint64 mask = read_varint(&reader, (1 << FIELD_COUNT) - 1);
    guint64 fields[FIELD_COUNT];
    for (guint i = 0; i < FIELD_COUNT; i++)
        fields[i] = mask >> i & 1 ? read_varint(&reader, G_MAXUINT64) : 0;

    *attributes = (Attributes){
        .mode = mode,
        .uid = (guint32)fields[FIELD_UID],
        .gid = (guint32)fields[FIELD_GID],
        .links = (guint32)fields[FIELD_MORE_LINKS] + 1,
        .subdirectories = fields[FIELD_SUBDIRECTORIES],
        .rdev = fields[FIELD_RDEV],
        .size = fields[FIELD_SIZE],
        .blocks = fields[FIELD_BLOCKS],
        .content_id = fields[FIELD_CONTENT_ID],
        .atime = {sum(fields[FIELD_ATIME_SECONDS], ctime.tv_sec),
                  sum(fields[FIELD_ATIME_NS], ctime.tv_nsec)},
        .mtime = {sum(fields[FIELD_MTIME_SECONDS], ctime.tv_sec),
                  sum(fields[FIELD_MTIME_NS], ctime.tv_nsec)},
        .ctime = ctime,
        .written_ms = sum(fields[FIELD_WRITTEN_MS], time_to_ms(ctime)),
        .ttl_ms = (gint64)fields[FIELD_TTL_MS],
    };
    if (reader.failed || !xattrs_are_valid(reader.rest) || !is_time(attributes->atime) ||
        !is_time(attributes->mtime) || attributes->size > FS_MAX_FILE_SIZE ||
        attributes->ttl_ms < 0 || fields[FIELD_MORE_LINKS] >= FS_LINK_MAX)
        return FALSE;
    if (reader.rest.length)
        attributes->xattrs = g_bytes_new(reader.rest.data, reader.rest.length);
    return TRUE;
}

gint64 attributes_expiry_ms(const Attributes *attributes)
{
    if (!attributes->ttl_ms || S_ISDIR(attributes->mode))
        return 0;
    gint64 written_ms = MAX(attributes->written_ms, 0);
    return written_ms + MIN(attributes->ttl_ms, G_MAXINT64 - 1 - written_ms);
}

Reader attributes_xattrs(const Attributes *attributes)
{
    Slice bytes = {0};
    if (attributes->xattrs)
        bytes.data = g_bytes_get_data(attributes->xattrs, &bytes.length);
    return reader_of(bytes);
}

gboolean read_xattr(Reader *reader, Slice *name, Slice *value)
{
    if (reader->rest.length == 0)
        return FALSE;
    *name = read_blob(reader, FS_NAME_MAX);
    *value = read_blob(reader, FS_XATTR_BYTES_MAX);
    return !reader->failed;
}
