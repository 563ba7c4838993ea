/* The journal's parsers, and a reader and a writer on top of them.
 *
 * Checksums would stop nearly every input at the door, so the input is also taken as a list of
 * blocks to be given right hashes, each a byte for its Shape and a blob. The last is the root. */
#include "archive/journal_format.h"
#include "base/checksum.h"
#include "fuzz.h"

#define PATH "/journal"

enum {
    HASH_LENGTH = 8,
    MAX_BLOCKS = 64,
    LOOK_UPS = 40,
    SALVAGE_ONE_IN = 8, /* it searches the whole file, which is slow */
};

typedef enum {
    SHAPE_RAW,     /* all that follows the hash */
    SHAPE_CONTENT, /* the content */
    SHAPE_INDEX,   /* three bytes a branch: height, records, and which earlier block */
    SHAPE_ROOT,    /* a byte for the block with the metadata, then the same */
    SHAPES,
} Shape;

static void append_tree(GByteArray *to, Shape shape, Slice input, const JournalPlace *places)
{
    Reader reader = reader_of(input);
    if (shape == SHAPE_ROOT) {
        JournalPlace metadata = places[read_fixed(&reader, 1) % MAX_BLOCKS];
        append_varint(to, metadata.offset);
        append_varint(to, metadata.length);
    }
    for (Slice next; (next = read_bytes(&reader, 3)).length;) {
        JournalBranch branch = {next.data[0] % 4, next.data[1] % 8, places[next.data[2] % 8]};
        journal_branch_encode(&branch, to);
    }
}

static void append_block(GByteArray *file, Shape shape, Slice input, const JournalPlace *places)
{
    if (shape == SHAPE_RAW) {
        append_fixed(file, hash64(input, file->len), HASH_LENGTH);
        append_bytes(file, input);
        return;
    }
    g_autoptr(GByteArray) content = g_byte_array_new();
    g_autoptr(GByteArray) block = g_byte_array_new();
    if (shape == SHAPE_CONTENT)
        append_bytes(content, input);
    else
        append_tree(content, shape, input, places);
    journal_block_encode(slice_of_array(content), COMPRESSION_NONE, file->len, block);
    append_bytes(file, slice_of_array(block));
}

static GByteArray *seal_blocks(Slice input)
{
    GByteArray *file = g_byte_array_new();
    memset(append_room(file, JOURNAL_FIRST_BLOCK), 0, JOURNAL_FIRST_BLOCK);
    JournalPlace places[MAX_BLOCKS] = {0};
    JournalSlot slot = {0};
    for (Reader reader = reader_of(input); reader.rest.length && slot.commit < MAX_BLOCKS;) {
        Shape shape = (Shape)(read_fixed(&reader, 1) % SHAPES);
        guint start = file->len;
        append_block(file, shape, read_blob(&reader, input.length), places);
        slot.root = (JournalPlace){start, file->len - start};
        places[slot.commit++] = slot.root;
    }
    journal_slot_encode(&slot, file->data);
    return file;
}

static void use_journal(Slice bytes, JournalMode mode)
{
    g_autoptr(SimDisk) sim = sim_disk_new(0);
    Env env = sim_disk_env(sim);
    g_autoptr(DiskFile) file = disk_open(&env.disk, PATH, DISK_CREATE, NULL);
    g_assert_true(disk_write(file, bytes, 0, NULL));
    g_autoptr(Journal) journal = journal_open(&env.disk, PATH, mode, NULL);
    if (!journal)
        return;

    g_autoptr(GByteArray) metadata = journal_metadata(journal, NULL);
    g_autoptr(GByteArray) record = g_byte_array_new();
    guint64 count = journal_count(journal);
    for (guint64 i = 0; i < MIN(count, LOOK_UPS); i++) {
        g_autoptr(GError) error = NULL;
        guint64 number = count <= LOOK_UPS ? i : count / LOOK_UPS * i;
        g_assert_true(journal_read(journal, number, record, &error) == (error == NULL));
    }

    /* Whatever it opens, it can add to. */
    Slice added = slice_of_string("added");
    if (mode != JOURNAL_WRITE || !journal_add(journal, added, NULL, NULL) ||
        !journal_commit(journal, NULL))
        return;
    g_autoptr(Journal) again = journal_open(&env.disk, PATH, JOURNAL_READ, NULL);
    g_assert_true(again && journal_read(again, count, record, NULL));
    g_assert_true(slice_equal(slice_of_array(record), added));
}

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    use_journal(slice_of(data, size), JOURNAL_WRITE);
    g_autoptr(GByteArray) sealed = seal_blocks(slice_of(data, size));
    use_journal(slice_of_array(sealed), JOURNAL_WRITE);
    if (size % SALVAGE_ONE_IN == 0)
        use_journal(slice_of_array(sealed), JOURNAL_SALVAGE);
    return 0;
}
