#include "log/record.h"

#include "base/checksum.h"

enum {
    CHECKSUM_LENGTH = 4,
    COMPRESSION_SHIFT = 4,
};

static guint8 flags_of(const Record *record)
{
    return (guint8)((record->info.tombstone ? RECORD_TOMBSTONE : 0) |
                    (record->info.expires_ms ? RECORD_EXPIRES : 0) |
                    (record->continues ? RECORD_CONTINUES : 0) | (record->lost ? RECORD_LOST : 0) |
                    (int)record->compression << COMPRESSION_SHIFT);
}

static guint32 checksum_head(const guint8 *start, gsize length, guint64 salt, guint32 offset)
{
    return checksum32(slice_after(slice_of(start, length), CHECKSUM_LENGTH), salt + offset);
}

void record_encode(const Record *record, guint64 salt, guint32 offset, GByteArray *to)
{
    guint8 *start = append_room(to, RECORD_MAX_OVERHEAD + record->key.length + record->meta.length +
                                        record->stored_value.length);
    guint8 *at = encode_fixed(start + CHECKSUM_LENGTH, record->value_checksum, CHECKSUM_LENGTH);
    *at++ = flags_of(record);
    at = encode_varint(at, record->sequence);
    if (record->info.expires_ms)
        at = encode_varint(at, (guint64)record->info.expires_ms);
    at = encode_varint(at, record->stored_value.length);
    if (record->compression != COMPRESSION_NONE)
        at = encode_varint(at, record->value_length);
    at = encode_blob(at, record->key);
    at = encode_blob(at, slice_of(record->info.hint.bytes, record->info.hint.length));
    at = encode_blob(at, record->meta);
    encode_fixed(start, checksum_head(start, (gsize)(at - start), salt, offset), CHECKSUM_LENGTH);
    at = encode_bytes(at, record->stored_value);
    g_byte_array_set_size(to, (guint)(at - to->data));
}

gboolean record_parse_head(Slice bytes, guint32 offset, Record *record)
{
    Reader reader = reader_of(bytes);
    read_bytes(&reader, CHECKSUM_LENGTH);
    *record = (Record){.value_checksum = (guint32)read_fixed(&reader, CHECKSUM_LENGTH)};
    guint64 flags = read_fixed(&reader, 1);
    if (flags >> COMPRESSION_SHIFT > COMPRESSION_ZSTD)
        return FALSE;
    record->compression = (Compression)(flags >> COMPRESSION_SHIFT);
    record->info.tombstone = (flags & RECORD_TOMBSTONE) != 0;
    record->continues = (flags & RECORD_CONTINUES) != 0;
    record->lost = (flags & RECORD_LOST) != 0;
    record->sequence = read_varint(&reader, G_MAXUINT64);
    if (flags & RECORD_EXPIRES)
        record->info.expires_ms = (gint64)read_varint(&reader, G_MAXINT64);
    guint32 stored_length = read_varint32(&reader, VALUE_MAX_LENGTH);
    record->value_length = record->compression == COMPRESSION_NONE
                               ? stored_length
                               : read_varint32(&reader, VALUE_MAX_LENGTH);
    record->key = read_blob(&reader, KEY_MAX_LENGTH);
    record->info.hint = hint_of(read_blob(&reader, HINT_MAX_LENGTH));
    record->meta = read_blob(&reader, META_MAX_LENGTH);
    if (reader.failed || record->key.length == 0)
        return FALSE;

    gsize head_length = bytes.length - reader.rest.length;
    record->stored_value = slice_of(bytes.data + head_length, stored_length);
    record->info.position.offset = offset;
    record->info.position.length = (guint32)head_length + stored_length;
    return record->info.position.length <= G_MAXUINT32 - offset;
}

gboolean record_decode_head(Slice bytes, guint64 salt, guint32 offset, Record *record)
{
    return record_parse_head(bytes, offset, record) &&
           decode_fixed(bytes.data, CHECKSUM_LENGTH) ==
               checksum_head(bytes.data, (gsize)(record->stored_value.data - bytes.data), salt,
                             offset);
}

guint32 record_checksum_value(Slice stored_value)
{
    return checksum32(stored_value, 0);
}

gboolean record_value_is_intact(const Record *record)
{
    return record_checksum_value(record->stored_value) == record->value_checksum;
}

void record_lose_value(Record *record)
{
    record->lost = !record->info.tombstone;
    record->stored_value = (Slice){0};
    record->compression = COMPRESSION_NONE;
    record->value_length = 0;
    record->value_checksum = record_checksum_value(record->stored_value);
}
