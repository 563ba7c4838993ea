#include "base/compress.h"

#include <lz4.h>
#include <zstd.h>

enum { SHORTEST_WORTH_TRYING = 64, ZSTD_LEVEL = 1 };

/* zstd's contexts cost more to make than a small block costs to compress: keep one a thread. */
static void free_compressor(void *context)
{
    ZSTD_freeCCtx(context);
}

static void free_expander(void *context)
{
    ZSTD_freeDCtx(context);
}

static GPrivate compressor = G_PRIVATE_INIT(free_compressor);
static GPrivate expander = G_PRIVATE_INIT(free_expander);

const char *compression_name(Compression method)
{
    static const char *const names[] = {"none", "lz4", "zstd"};
    return names[method];
}

/* Returns the compressed length, or 0 if it exceeds `room`. */
static gsize compress_into(Compression method, Slice raw, guint8 *to, gsize room)
{
    if (method == COMPRESSION_LZ4)
        return (gsize)LZ4_compress_default((const char *)raw.data, (char *)to, (int)raw.length,
                                           (int)room);
    if (!g_private_get(&compressor))
        g_private_set(&compressor, ZSTD_createCCtx());
    gsize length =
        ZSTD_compressCCtx(g_private_get(&compressor), to, room, raw.data, raw.length, ZSTD_LEVEL);
    return ZSTD_isError(length) ? 0 : length;
}

Compression compress_append(GByteArray *to, Compression method, Slice raw)
{
    if (method != COMPRESSION_NONE && raw.length >= SHORTEST_WORTH_TRYING) {
        guint start = to->len;
        gsize room = raw.length - raw.length / 8;
        gsize length = compress_into(method, raw, append_room(to, room), room);
        g_byte_array_set_size(to, start + (guint)length);
        if (length)
            return method;
    }
    append_bytes(to, raw);
    return COMPRESSION_NONE;
}

gboolean decompress(Compression method, Slice stored, guint8 *to, gsize length)
{
    switch (method) {
    case COMPRESSION_NONE:
        if (stored.length == length && length)
            encode_bytes(to, stored);
        return stored.length == length;
    case COMPRESSION_LZ4:
        return LZ4_decompress_safe((const char *)stored.data, (char *)to, (int)stored.length,
                                   (int)length) == (int)length;
    case COMPRESSION_ZSTD:
        if (!g_private_get(&expander))
            g_private_set(&expander, ZSTD_createDCtx());
        return ZSTD_decompressDCtx(g_private_get(&expander), to, length, stored.data,
                                   stored.length) == length;
    }
    return FALSE;
}
