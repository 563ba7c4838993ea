#include "base/bytes.h"

guint8 *append_room(GByteArray *to, gsize length)
{
    guint start = to->len;
    g_assert(length <= G_MAXUINT - start);
    g_byte_array_set_size(to, start + (guint)length);
    return start ? to->data + start : to->data;
}

void append_fixed(GByteArray *to, guint64 value, gsize width)
{
    encode_fixed(append_room(to, width), value, width);
}

void append_varint(GByteArray *to, guint64 value)
{
    guint8 encoded[VARINT_MAX_LENGTH];
    append_bytes(to, slice_of(encoded, (gsize)(encode_varint(encoded, value) - encoded)));
}

void append_bytes(GByteArray *to, Slice bytes)
{
    if (bytes.length)
        encode_bytes(append_room(to, bytes.length), bytes);
}

void append_blob(GByteArray *to, Slice bytes)
{
    append_varint(to, bytes.length);
    append_bytes(to, bytes);
}

int compare_numbers(const void *left, const void *right, void *unused)
{
    guint64 first = *(const guint64 *)left;
    guint64 second = *(const guint64 *)right;
    return (first > second) - (first < second);
}
