#include "base/compress.h"

#include <lz4.h>
#include <zstd.h>

enum {
    SHORTEST_WORTH_TRYING = 64,
    SAMPLE_BYTES = 128,
    DIFFERENT_IF_RANDOM = 90,
    LONGEST_SAMPLED = 4096,
    ZSTD_LEVEL = 1,
};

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

/* A failed attempt on a small block costs a third as much as writing it. Of 128 random bytes about
 * 101 are different; of text or machine code, under 70. */
static gboolean looks_random(Slice raw)
{
    if (raw.length < SAMPLE_BYTES || raw.length > LONGEST_SAMPLED)
        return FALSE;
    guint8 seen[256] = {0};
    for (gsize i = 0; i < SAMPLE_BYTES; i++)
        seen[raw.data[i * raw.length / SAMPLE_BYTES]] = 1;
    guint different = 0;
    for (gsize i = 0; i < sizeof seen; i++)
        different += seen[i];
    return different >= DIFFERENT_IF_RANDOM;
}

Compression compress_append(GByteArray *to, Compression method, Slice raw)
{
    if (method != COMPRESSION_NONE && raw.length >= SHORTEST_WORTH_TRYING && !looks_random(raw)) {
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
