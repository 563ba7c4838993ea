/* Decompression. The input is a byte for the method, a varint length, and the stored bytes. */
#include "base/compress.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    Reader reader = reader_of(slice_of(data, size));
    Compression method = (Compression)(read_fixed(&reader, 1) % (COMPRESSION_ZSTD + 1));
    gsize length = read_varint32(&reader, 64 * KIB);
    /* The libraries are not instrumented, so a guard byte stands in for the sanitizer. */
    g_autofree guint8 *expanded = g_malloc0(length + 1);
    expanded[length] = 0xa5;
    decompress(method, reader.rest, expanded, length);
    g_assert_true(expanded[length] == 0xa5);

    g_autoptr(GByteArray) stored = g_byte_array_new();
    g_autofree guint8 *again = g_malloc(size);
    method = compress_append(stored, method, slice_of(data, size));
    g_assert_true(decompress(method, slice_of_array(stored), again, size));
    g_assert_true(slice_equal(slice_of(again, size), slice_of(data, size)));
    return 0;
}
