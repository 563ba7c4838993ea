#include "fs/keys.h"

enum {
    TYPE_SHIFT = 12
};

static guint width_of(guint64 number)
{
    return number ? 8 - (guint)__builtin_clzll(number) / 8 : 0;
}

static void add_number(Key *key, guint64 number)
{
    guint width = width_of(number);
    key->bytes[key->length++] = (guint8)width;
    while (width--)
        key->bytes[key->length++] = (guint8)(number >> (8 * width));
}

static void start_key(Key *key, guint8 kind, guint64 number)
{
    key->bytes[0] = kind;
    key->length = 1;
    add_number(key, number);
}

void key_of_entry(Key *key, guint64 parent, const char *name)
{
    Slice text = slice_of_string(name);
    g_assert(text.length <= FS_NAME_MAX);
    start_key(key, KEY_ENTRY, parent);
    encode_bytes(key->bytes + key->length, text);
    key->length += text.length;
}

void key_of_inode(Key *key, guint64 ino)
{
    start_key(key, KEY_INODE, ino);
}

void key_of_content(Key *key, guint64 content_id)
{
    start_key(key, KEY_CHUNK, content_id);
}

void key_of_chunk(Key *key, guint64 content_id, guint64 number)
{
    key_of_content(key, content_id);
    add_number(key, number);
}

void key_of_cleanup(Key *key, const Cleanup *cleanup)
{
    start_key(key, KEY_CLEANUP, cleanup->content_id);
    add_number(key, cleanup->from);
    add_number(key, cleanup->to);
    add_number(key, cleanup->undo_id);
}

static guint64 read_number(Reader *reader)
{
    Slice bytes = read_bytes(reader, read_fixed(reader, 1));
    guint64 number = 0;
    for (gsize i = 0; i < bytes.length; i++)
        number = number << 8 | bytes.data[i];
    if (width_of(number) != bytes.length)
        reader_fail(reader);
    return number;
}

static Reader read_start(Slice key, guint8 kind, guint64 *number)
{
    Reader reader = reader_of(key);
    if (read_fixed(&reader, 1) != kind)
        reader_fail(&reader);
    *number = read_number(&reader);
    return reader;
}

gboolean key_parse_entry(Slice key, guint64 *parent, char name[FS_NAME_MAX + 1])
{
    Slice text = read_start(key, KEY_ENTRY, parent).rest;
    if (text.length == 0 || text.length > FS_NAME_MAX)
        return FALSE;
    *encode_bytes((guint8 *)name, text) = '\0';
    return strcspn(name, "/") == text.length && !g_str_equal(name, ".") && !g_str_equal(name, "..");
}

gboolean key_parse_inode(Slice key, guint64 *ino)
{
    Reader reader = read_start(key, KEY_INODE, ino);
    return reader_finished(&reader);
}

gboolean key_parse_chunk(Slice key, guint64 *content_id, guint64 *number)
{
    Reader reader = read_start(key, KEY_CHUNK, content_id);
    *number = read_number(&reader);
    return reader_finished(&reader);
}

gboolean key_parse_cleanup(Slice key, Cleanup *cleanup)
{
    Reader reader = read_start(key, KEY_CLEANUP, &cleanup->content_id);
    cleanup->from = read_number(&reader);
    cleanup->to = read_number(&reader);
    cleanup->undo_id = read_number(&reader);
    return reader_finished(&reader);
}

Hint hint_of_file(guint64 ino, mode_t mode, guint flags)
{
    Hint hint = {(guint8)(1 + width_of(ino)), {(guint8)((mode & S_IFMT) >> TYPE_SHIFT | flags)}};
    encode_fixed(hint.bytes + 1, ino, width_of(ino));
    return hint;
}

EntryHint hint_parse_file(const Hint *hint)
{
    return (EntryHint){
        .ino = decode_fixed(hint->bytes + 1, CLAMP(hint->length, 1U, 1 + sizeof(guint64)) - 1),
        .type = (mode_t)(hint_kind(hint) & HINT_TYPE_MASK) << TYPE_SHIFT,
        .linked = (hint_kind(hint) & HINT_LINKED) != 0,
    };
}

Hint hint_of_chunk(gsize length)
{
    return (Hint){2, {HINT_CHUNK, (guint8)blocks_of(length)}};
}

guint64 hint_chunk_blocks(const Hint *hint)
{
    return hint->length > 1 ? hint->bytes[1] : 0;
}
