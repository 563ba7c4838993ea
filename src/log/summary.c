#include "log/summary.h"

#include "base/checksum.h"

struct SummaryBuilder {
    guint64 salt;
    guint32 offset; /* in the file, of the first byte in `blocks` */
    GByteArray *blocks;
    guint open_block; /* where it starts in `blocks`; at their end if none is open */
    guint64 last_sequence;
    GByteArray *last_key;
};

SummaryBuilder *summary_builder_new(guint64 salt, guint32 offset)
{
    SummaryBuilder *builder = g_new0(SummaryBuilder, 1);
    builder->salt = salt;
    builder->offset = offset;
    builder->blocks = g_byte_array_new();
    builder->last_key = g_byte_array_new();
    return builder;
}

void summary_builder_free(SummaryBuilder *builder)
{
    g_byte_array_unref(builder->blocks);
    g_byte_array_unref(builder->last_key);
    g_free(builder);
}

static guint32 checksum_block(Slice block, guint64 salt, guint32 offset)
{
    return checksum32(slice_after(block, 4), salt + offset);
}

static void end_block(SummaryBuilder *builder)
{
    gsize length = builder->blocks->len - builder->open_block;
    if (length == 0)
        return;
    guint8 *block = builder->blocks->data + builder->open_block;
    encode_fixed(block + 4, length - SUMMARY_BLOCK_HEADER_LENGTH, 4);
    guint32 offset = builder->offset + builder->open_block;
    encode_fixed(block, checksum_block(slice_of(block, length), builder->salt, offset), 4);
    builder->open_block = builder->blocks->len;
    builder->last_sequence = 0;
    g_byte_array_set_size(builder->last_key, 0);
}

void summary_builder_add(SummaryBuilder *builder, const Record *record)
{
    const RecordInfo *info = &record->info;
    GByteArray *blocks = builder->blocks;
    if (blocks->len == builder->open_block)
        encode_fixed(append_room(blocks, SUMMARY_BLOCK_HEADER_LENGTH) + 8, info->position.offset,
                     4);

    gsize shared = common_prefix_length(record->key, slice_of_array(builder->last_key));
    Slice rest = slice_after(record->key, shared);

    guint8 *at = append_room(blocks, RECORD_MAX_OVERHEAD + rest.length);
    *at++ = (guint8)((info->tombstone ? RECORD_TOMBSTONE : 0) |
                     (info->expires_ms ? RECORD_EXPIRES : 0));
    at = encode_varint(at, info->position.length);
    at = encode_varint(at, zigzag(record->sequence - builder->last_sequence));
    if (info->expires_ms)
        at = encode_varint(at, (guint64)info->expires_ms);
    at = encode_varint(at, shared);
    at = encode_blob(at, rest);
    at = encode_blob(at, slice_of(info->hint.bytes, info->hint.length));
    g_byte_array_set_size(blocks, (guint)(at - blocks->data));

    builder->last_sequence = record->sequence;
    g_byte_array_set_size(builder->last_key, (guint)shared);
    append_bytes(builder->last_key, rest);
    if (blocks->len - builder->open_block >= SUMMARY_BLOCK_TARGET_LENGTH)
        end_block(builder);
}

void summary_builder_take(SummaryBuilder *builder, GByteArray *to)
{
    end_block(builder);
    append_bytes(to, slice_of_array(builder->blocks));
    builder->offset += builder->blocks->len;
    builder->open_block = 0;
    g_byte_array_set_size(builder->blocks, 0);
}

gboolean summary_block_open(SummaryBlock *block, Slice bytes, guint64 salt, guint32 offset)
{
    Reader reader = reader_of(slice_of(bytes.data, MIN(bytes.length, SUMMARY_BLOCK_MAX_LENGTH)));
    guint64 checksum = read_fixed(&reader, 4);
    guint64 entries_length = read_fixed(&reader, 4);
    block->next = (guint32)read_fixed(&reader, 4);
    block->entries = reader_of(read_bytes(&reader, entries_length));
    block->length = (guint32)(SUMMARY_BLOCK_HEADER_LENGTH + entries_length);
    block->sequence = 0;
    block->key_length = 0;
    return !reader.failed && entries_length &&
           checksum == checksum_block(slice_of(bytes.data, block->length), salt, offset);
}

gboolean summary_block_next(SummaryBlock *block, Record *record)
{
    Reader *reader = &block->entries;
    if (reader->rest.length == 0)
        return FALSE;
    guint64 flags = read_fixed(reader, 1);
    *record = (Record){.info.tombstone = (flags & RECORD_TOMBSTONE) != 0};
    guint32 length = read_varint32(reader, MIN(RECORD_MAX_LENGTH, G_MAXUINT32 - block->next));
    block->sequence += unzigzag(read_varint(reader, G_MAXUINT64));
    if (flags & RECORD_EXPIRES)
        record->info.expires_ms = (gint64)read_varint(reader, G_MAXINT64);
    gsize shared = read_varint(reader, block->key_length);
    Slice rest = read_blob(reader, KEY_MAX_LENGTH - shared);
    record->info.hint = hint_of(read_blob(reader, HINT_MAX_LENGTH));
    if (flags > (RECORD_TOMBSTONE | RECORD_EXPIRES) || length == 0 || shared + rest.length == 0)
        reader_fail(reader);
    if (reader->failed)
        return FALSE;

    encode_bytes(block->key + shared, rest);
    block->key_length = shared + rest.length;
    record->key = slice_of(block->key, block->key_length);
    record->sequence = block->sequence;
    record->info.position = (LogPosition){.offset = block->next, .length = length};
    block->next += length;
    return TRUE;
}
