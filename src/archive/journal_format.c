#include "archive/journal_format.h"

#include "base/checksum.h"
#include "base/error.h"

#define JOURNAL_KIND "JRNL"

enum {
    SLOT_CHECKED_LENGTH = JOURNAL_SLOT_LENGTH - 4,
    BLOCK_HASH_LENGTH = 8,
    BLOCK_MAX_LENGTH = BLOCK_HASH_LENGTH + 1 + VARINT_MAX_LENGTH + JOURNAL_MAX_CONTENT,
    /* 32^13 exceeds any count of records. */
    MAX_HEIGHT = 13,
    MAX_ROOT_BRANCHES = (MAX_HEIGHT + 1) * JOURNAL_FAN_OUT,
};

static gboolean place_lies_before(JournalPlace place, guint64 limit)
{
    return place.offset >= JOURNAL_FIRST_BLOCK && place.offset < limit && place.length > 0 &&
           place.length <= BLOCK_MAX_LENGTH && place.length <= limit - place.offset;
}

static gboolean place_is_none(JournalPlace place)
{
    return place.offset == 0 && place.length == 0;
}

void journal_slot_encode(const JournalSlot *slot, guint8 to[JOURNAL_SLOT_LENGTH])
{
    file_header_encode(to, JOURNAL_KIND, slot->commit);
    guint8 *at = encode_fixed(to + FILE_HEADER_LENGTH, slot->root.offset, 8);
    at = encode_fixed(at, slot->root.length, 4);
    encode_fixed(at, checksum32(slice_of(to, SLOT_CHECKED_LENGTH), 0), 4);
}

void journal_slots_encode_empty(guint8 to[JOURNAL_SLOTS_LENGTH])
{
    const JournalSlot empty = {0};
    memset(to, 0, JOURNAL_SLOTS_LENGTH);
    journal_slot_encode(&empty, to);
    journal_slot_encode(&empty, to + JOURNAL_SLOT_SPACING);
}

static gboolean slot_decode(Slice bytes, const char *path, JournalSlot *slot, GError **error)
{
    if (!file_header_decode(bytes, JOURNAL_KIND, path, &slot->commit, error))
        return FALSE;
    Reader reader = reader_of(slice_after(bytes, FILE_HEADER_LENGTH));
    slot->root.offset = read_fixed(&reader, 8);
    slot->root.length = (guint32)read_fixed(&reader, 4);
    guint64 checksum = read_fixed(&reader, 4);
    return !reader.failed && checksum == checksum32(slice_of(bytes.data, SLOT_CHECKED_LENGTH), 0) &&
           slot->commit < G_MAXINT64 &&
           (slot->commit ? place_lies_before(slot->root, G_MAXINT64) : place_is_none(slot->root));
}

/* Whether the file is what a crash may leave of an empty journal being made (J2). */
static gboolean is_unfinished_empty_journal(Slice file)
{
    if (file.length > JOURNAL_SLOTS_LENGTH)
        return FALSE;
    guint8 empty[JOURNAL_SLOTS_LENGTH];
    journal_slots_encode_empty(empty);
    for (gsize i = 0; i < file.length; i++) {
        if (file.data[i] != 0 && file.data[i] != empty[i])
            return FALSE;
    }
    return TRUE;
}

gboolean journal_slots_decode(Slice start, const char *path, JournalSlot *slot, guint *index,
                              GError **error)
{
    *slot = (JournalSlot){0};
    *index = 0;
    gboolean found = FALSE;
    for (guint i = 0; i < 2; i++) {
        Slice bytes = slice_after(start, MIN(start.length, (gsize)i * JOURNAL_SLOT_SPACING));
        g_autoptr(GError) failure = NULL;
        JournalSlot candidate;
        if (slot_decode(bytes, path, &candidate, &failure) && candidate.commit >= slot->commit) {
            *slot = candidate;
            *index = i;
            found = TRUE;
        }
        if (error_is(failure, ERROR_TOO_NEW))
            return fail_with(error, failure);
    }
    return found || is_unfinished_empty_journal(start) ||
           fail(error, ERROR_DAMAGED,
                "%s is not a sifs archive, or its headers at offsets 0 and %d are both damaged",
                path, JOURNAL_SLOT_SPACING);
}

Compression journal_block_encode(Slice content, Compression method, guint64 offset, GByteArray *to)
{
    g_byte_array_set_size(to, BLOCK_HASH_LENGTH + 1);
    append_varint(to, content.length);
    Compression used = compress_append(to, method, content);
    to->data[BLOCK_HASH_LENGTH] = (guint8)used;
    Slice hashed = slice_after(slice_of_array(to), BLOCK_HASH_LENGTH);
    encode_fixed(to->data, hash64(hashed, offset), BLOCK_HASH_LENGTH);
    return used;
}

GByteArray *journal_block_decode(Slice block, guint64 offset)
{
    Reader reader = reader_of(block);
    guint64 hash = read_fixed(&reader, BLOCK_HASH_LENGTH);
    if (hash != hash64(reader.rest, offset))
        return NULL;
    guint64 method = read_fixed(&reader, 1);
    gsize length = read_varint32(&reader, JOURNAL_MAX_CONTENT);
    if (reader.failed || method > COMPRESSION_ZSTD)
        return NULL;

    g_autoptr(GByteArray) content = g_byte_array_new();
    if (!decompress((Compression)method, reader.rest, append_room(content, length), length))
        return NULL;
    return g_steal_pointer(&content);
}

static void append_place(GByteArray *to, JournalPlace place)
{
    append_varint(to, place.offset);
    append_varint(to, place.length);
}

static JournalPlace read_place(Reader *reader)
{
    JournalPlace place;
    place.offset = read_varint(reader, G_MAXINT64);
    place.length = read_varint32(reader, BLOCK_MAX_LENGTH);
    return place;
}

void journal_branch_encode(const JournalBranch *branch, GByteArray *to)
{
    append_varint(to, branch->height);
    append_varint(to, branch->records);
    append_place(to, branch->place);
}

/* Reads the rest of the block at `offset`. Returns how many records lie below its branches. */
static guint64 read_branches(Reader *reader, guint64 offset, guint limit, GArray *branches)
{
    guint64 records = 0;
    while (reader->rest.length) {
        JournalBranch branch;
        branch.height = read_varint32(reader, MAX_HEIGHT);
        branch.records = read_varint(reader, G_MAXINT64 - records);
        branch.place = read_place(reader);
        if (branches->len == limit || !branch.records || !place_lies_before(branch.place, offset))
            reader_fail(reader);
        g_array_append_val(branches, branch);
        records += branch.records;
    }
    return records;
}

GArray *journal_index_decode(Slice content, const JournalBranch *parent)
{
    g_autoptr(GArray) branches =
        g_array_sized_new(FALSE, FALSE, sizeof(JournalBranch), JOURNAL_FAN_OUT);
    Reader reader = reader_of(content);
    guint64 records = read_branches(&reader, parent->place.offset, JOURNAL_FAN_OUT, branches);
    if (reader.failed || records != parent->records)
        return NULL;
    for (guint i = 0; i < branches->len; i++) {
        if (g_array_index(branches, JournalBranch, i).height + 1 != parent->height)
            return NULL;
    }
    return g_steal_pointer(&branches);
}

JournalRoot *journal_root_new(void)
{
    JournalRoot *root = g_new0(JournalRoot, 1);
    root->branches = g_array_new(FALSE, FALSE, sizeof(JournalBranch));
    return root;
}

JournalRoot *journal_root_copy(const JournalRoot *root)
{
    JournalRoot *copy = g_memdup2(root, sizeof *root);
    copy->branches = g_array_copy(root->branches);
    return copy;
}

void journal_root_free(JournalRoot *root)
{
    g_array_unref(root->branches);
    g_free(root);
}

void journal_root_encode(const JournalRoot *root, GByteArray *to)
{
    append_place(to, root->metadata);
    for (guint i = 0; i < root->branches->len; i++)
        journal_branch_encode(&g_array_index(root->branches, JournalBranch, i), to);
}

JournalRoot *journal_root_decode(Slice content, guint64 offset)
{
    g_autoptr(JournalRoot) root = journal_root_new();
    Reader reader = reader_of(content);
    root->metadata = read_place(&reader);
    root->records = read_branches(&reader, offset, MAX_ROOT_BRANCHES, root->branches);
    if (reader.failed ||
        !(place_is_none(root->metadata) || place_lies_before(root->metadata, offset)))
        return NULL;
    return g_steal_pointer(&root);
}

guint32 journal_root_measure(Slice bytes, guint64 offset)
{
    if (bytes.length <= BLOCK_HASH_LENGTH || bytes.data[BLOCK_HASH_LENGTH] != COMPRESSION_NONE)
        return 0;
    Reader block = reader_of(slice_after(bytes, BLOCK_HASH_LENGTH + 1));
    Reader content = reader_of(read_blob(&block, bytes.length));
    JournalPlace metadata = read_place(&content);
    if (content.failed || metadata.offset + metadata.length != offset)
        return 0;
    Slice whole = slice_of(bytes.data, bytes.length - block.rest.length);
    g_autoptr(GByteArray) checked = journal_block_decode(whole, offset);
    return checked ? (guint32)whole.length : 0;
}
