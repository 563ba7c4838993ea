#include "index/index_entry.h"

enum {
    FLAG_HINT_LENGTH = 0x0f,
    FLAG_TOMBSTONE = 1 << 4,
    FLAG_EXPIRES = 1 << 5,
    FLAG_VALUES_SHIFT = 6,
    FLAG_VALUES_MAX = 3,
};

Slice index_entry_encode(const IndexEntry *entry, guint8 to[INDEX_ENTRY_MAX_LENGTH])
{
    const RecordInfo *record = &entry->record;
    g_assert(record->hint.length <= HINT_MAX_LENGTH);
    guint32 few_values = entry->values <= FLAG_VALUES_MAX ? entry->values : 0;
    guint32 flags = record->hint.length | few_values << FLAG_VALUES_SHIFT;
    if (record->tombstone)
        flags |= FLAG_TOMBSTONE;
    if (record->expires_ms)
        flags |= FLAG_EXPIRES;

    guint8 *at = encode_fixed(to, flags, 1);
    at = encode_fixed(at, record->position.offset, 4);
    at = encode_varint(at, record->position.file);
    at = encode_varint(at, record->position.length);
    if (!few_values)
        at = encode_varint(at, entry->values);
    if (record->expires_ms)
        at = encode_varint(at, (guint64)record->expires_ms);
    at = encode_bytes(at, slice_of(record->hint.bytes, record->hint.length));
    return slice_of(to, (gsize)(at - to));
}

gboolean index_entry_decode(Slice bytes, IndexEntry *entry)
{
    Reader reader = reader_of(bytes);
    guint32 flags = (guint32)read_fixed(&reader, 1);
    *entry = (IndexEntry){.values = flags >> FLAG_VALUES_SHIFT};
    RecordInfo *record = &entry->record;
    record->tombstone = (flags & FLAG_TOMBSTONE) != 0;
    record->position.offset = (guint32)read_fixed(&reader, 4);
    record->position.file = read_varint32(&reader, G_MAXUINT32);
    record->position.length = read_varint32(&reader, G_MAXUINT32);
    if (!entry->values)
        entry->values = read_varint32(&reader, G_MAXUINT32);
    if (flags & FLAG_EXPIRES)
        record->expires_ms = (gint64)read_varint(&reader, G_MAXUINT64);
    Slice hint = read_bytes(&reader, flags & FLAG_HINT_LENGTH);
    if (!reader_finished(&reader) || hint.length > HINT_MAX_LENGTH)
        return FALSE;
    record->hint.length = (guint8)hint.length;
    encode_bytes(record->hint.bytes, hint);
    return TRUE;
}
