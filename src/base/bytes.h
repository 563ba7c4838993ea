/* Byte strings and the encodings of every stored format: little-endian integers, and LEB128
 * varints (seven bits a byte, lowest first, the top bit set on all bytes but the last). */
#pragma once

#include <glib.h>
#include <string.h>

#define KIB ((guint64)1 << 10)
#define MIB ((guint64)1 << 20)
#define GIB ((guint64)1 << 30)

enum {
    VARINT_MAX_LENGTH = 10
};

/* Borrowed bytes. `data` may be NULL when `length` is 0. */
typedef struct {
    const guint8 *data;
    gsize length;
} Slice;

static inline Slice slice_of(const void *data, gsize length)
{
    return (Slice){data, length};
}

static inline Slice slice_of_string(const char *text)
{
    return slice_of(text, strlen(text));
}

static inline Slice slice_of_array(const GByteArray *array)
{
    return slice_of(array->data, array->len);
}

static inline Slice slice_after(Slice slice, gsize skipped)
{
    return skipped ? slice_of(slice.data + skipped, slice.length - skipped) : slice;
}

/* Byte order; a prefix sorts before what extends it. */
static inline int slice_compare(Slice left, Slice right)
{
    gsize shared = MIN(left.length, right.length);
    int order = shared ? memcmp(left.data, right.data, shared) : 0;
    return order ? order : (left.length > right.length) - (left.length < right.length);
}

static inline gboolean slice_equal(Slice left, Slice right)
{
    return left.length == right.length && slice_compare(left, right) == 0;
}

static inline gboolean slice_has_prefix(Slice slice, Slice prefix)
{
    return slice.length >= prefix.length &&
           slice_equal(slice_of(slice.data, prefix.length), prefix);
}

/* The length of the longest prefix that the two share. */
static inline gsize common_prefix_length(Slice left, Slice right)
{
    gsize limit = MIN(left.length, right.length);
    gsize length = 0;
    while (length + 8 <= limit && memcmp(left.data + length, right.data + length, 8) == 0)
        length += 8;
    while (length < limit && left.data[length] == right.data[length])
        length++;
    return length;
}

/* A GCompareDataFunc for pointers to guint64. */
int compare_numbers(const void *left, const void *right, void *unused);

/* The encoders write at `to`, which must have room, and return the end of what they wrote. */

static inline guint8 *encode_fixed(guint8 *to, guint64 value, gsize width)
{
    guint64 little = GUINT64_TO_LE(value);
    memcpy(to, &little, width);
    return to + width;
}

static inline guint8 *encode_varint(guint8 *to, guint64 value)
{
    for (; value >= 0x80; value >>= 7)
        *to++ = (guint8)(value | 0x80);
    *to++ = (guint8)value;
    return to;
}

static inline guint8 *encode_bytes(guint8 *to, Slice bytes)
{
    if (bytes.length)
        memcpy(to, bytes.data, bytes.length);
    return to + bytes.length;
}

static inline guint8 *encode_blob(guint8 *to, Slice bytes)
{
    return encode_bytes(encode_varint(to, bytes.length), bytes);
}

static inline guint64 decode_fixed(const guint8 *from, gsize width)
{
    guint64 little = 0;
    memcpy(&little, from, width);
    return GUINT64_FROM_LE(little);
}

/* Maps the differences 0, -1, 1, -2, ... to 0, 1, 2, 3, ..., which make short varints. */
static inline guint64 zigzag(guint64 difference)
{
    return difference << 1 ^ -(difference >> 63);
}

static inline guint64 unzigzag(guint64 coded)
{
    return coded >> 1 ^ -(coded & 1);
}

/* The appenders grow `to`. A "blob" is a varint length and then that many bytes. */
void append_fixed(GByteArray *to, guint64 value, gsize width);
void append_varint(GByteArray *to, guint64 value);
void append_bytes(GByteArray *to, Slice bytes);
void append_blob(GByteArray *to, Slice bytes);

/* Adds `length` undefined bytes to `to` and returns the first. */
guint8 *append_room(GByteArray *to, gsize length);

/* Decodes untrusted bytes. A read past the end or out of range sets `failed` and yields zero or an
 * empty slice, as does every read after it, so a parser checks once, at its end. */
typedef struct {
    Slice rest;
    gboolean failed;
} Reader;

static inline Reader reader_of(Slice bytes)
{
    return (Reader){bytes, FALSE};
}

static inline void reader_fail(Reader *reader)
{
    *reader = (Reader){.failed = TRUE};
}

static inline Slice read_bytes(Reader *reader, guint64 length)
{
    if (length > reader->rest.length) {
        reader_fail(reader);
        return (Slice){0};
    }
    Slice bytes = slice_of(reader->rest.data, (gsize)length);
    reader->rest = slice_after(reader->rest, bytes.length);
    return bytes;
}

static inline guint64 read_fixed(Reader *reader, gsize width)
{
    Slice bytes = read_bytes(reader, width);
    return bytes.length ? decode_fixed(bytes.data, width) : 0;
}

/* A varint of at most `limit`. */
static inline guint64 read_varint(Reader *reader, guint64 limit)
{
    guint64 value = 0;
    for (gsize i = 0; i < MIN(reader->rest.length, VARINT_MAX_LENGTH); i++) {
        guint8 byte = reader->rest.data[i];
        value |= (guint64)(byte & 0x7f) << (7 * i);
        if (byte < 0x80 && value <= limit) {
            reader->rest = slice_after(reader->rest, i + 1);
            return value;
        }
        if (byte < 0x80)
            break;
    }
    reader_fail(reader);
    return 0;
}

static inline guint32 read_varint32(Reader *reader, guint32 limit)
{
    return (guint32)read_varint(reader, limit);
}

/* A blob of at most `limit` bytes. */
static inline Slice read_blob(Reader *reader, gsize limit)
{
    return read_bytes(reader, read_varint(reader, limit));
}

/* Whether all the input was read, without a failure. */
static inline gboolean reader_finished(const Reader *reader)
{
    return !reader->failed && reader->rest.length == 0;
}
