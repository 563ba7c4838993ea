/* Files as keys. A number in a key is a length byte and then that many bytes, highest first, so
 * that keys sort as their numbers do.
 *
 *   'd' parent, name        A directory entry. Unless it is HINT_LINKED, this is the file's record:
 *                           its metadata are the Attributes, and its value is chunk 0 if the file
 *                           has no content id.
 *   'i' inode               The record of the root, or of a file that has had several names.
 *   'c' content id, number  A chunk. It may be short or absent: the rest reads as zeroes.
 *   'g' content id, from, to, undo id
 *                           A Cleanup that is owed. All of it is in the key, so damage to the
 * record cannot lose it.
 *
 * The hint of a 'd' or 'i' record is a kind byte, then the inode number, lowest byte first. That of
 * a chunk is HINT_CHUNK, then its length in blocks of 512 bytes. */
#pragma once

#include "fs/fs.h"

enum {
    KEY_ENTRY = 'd',
    KEY_INODE = 'i',
    KEY_CHUNK = 'c',
    KEY_CLEANUP = 'g'
};

enum {
    HINT_TYPE_MASK = 0x0f, /* the file type: st_mode >> 12 */
    HINT_LINKED = 0x10,    /* an entry whose file is in an 'i' record */
    HINT_INODE = 0x20,
    HINT_CHUNK = 0x40,
    HINT_CLEANUP = 0x80,
};

enum {
    BLOCK_BYTES = 512
};

typedef struct {
    gsize length;
    guint8 bytes[1 + 9 + FS_NAME_MAX + 1];
} Key;

static inline Slice key_slice(const Key *key)
{
    return slice_of(key->bytes, key->length);
}

/* The work that makes a content id agree with its file's record: put back each chunk that has a
 * copy under `undo_id`, where an empty copy stands for a hole, and delete the chunks from `from` up
 * to `to`. */
typedef struct {
    guint64 content_id;
    guint64 from;
    guint64 to;
    guint64 undo_id; /* 0 for none */
} Cleanup;

#define CHUNK_END G_MAXUINT64

/* Whether it leaves no chunk, and so is for content that no file has. */
static inline gboolean cleanup_is_total(const Cleanup *cleanup)
{
    return cleanup->from == 0 && cleanup->to == CHUNK_END && !cleanup->undo_id;
}

/* With the name "", the prefix of a directory's entries. `name` has at most FS_NAME_MAX bytes. */
void key_of_entry(Key *key, guint64 parent, const char *name);
void key_of_inode(Key *key, guint64 ino);
void key_of_content(Key *key, guint64 content_id); /* the prefix of its chunks */
void key_of_chunk(Key *key, guint64 content_id, guint64 number);
void key_of_cleanup(Key *key, const Cleanup *cleanup);

/* These return FALSE for a key of another form. */
gboolean key_parse_entry(Slice key, guint64 *parent, char name[FS_NAME_MAX + 1]);
gboolean key_parse_inode(Slice key, guint64 *ino);
gboolean key_parse_chunk(Slice key, guint64 *content_id, guint64 *number);
gboolean key_parse_cleanup(Slice key, Cleanup *cleanup);

typedef struct {
    guint64 ino;
    mode_t type;
    gboolean linked;
} EntryHint;

/* `flags` is 0, HINT_LINKED or HINT_INODE. */
Hint hint_of_file(guint64 ino, mode_t mode, guint flags);
EntryHint hint_parse_file(const Hint *hint);

Hint hint_of_chunk(gsize length);
guint64 hint_chunk_blocks(const Hint *hint);

static inline guint64 blocks_of(gsize length)
{
    return (length + BLOCK_BYTES - 1) / BLOCK_BYTES;
}

static inline guint64 chunks_of(guint64 size)
{
    return (size + FS_CHUNK_SIZE - 1) / FS_CHUNK_SIZE;
}
