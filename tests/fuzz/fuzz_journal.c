/* The journal's parsers, and a reader and a writer on top of them.
 *
 * Checksums would stop nearly every input at the door, so the input is also taken as a list of
 * blobs, which become blocks with right hashes. Each is the compression byte, length and content
 * of one block; the last is the root. Blocks lie 256 bytes apart, so that places are easy to hit.
 */
#include "archive/journal_format.h"
#include "base/checksum.h"
#include "support/sim_disk.h"

#define PATH "/journal"

enum {
    HASH_LENGTH = 8,
    BLOCK_SPACING = 256,
    MAX_BLOCKS = 64,
    LOOK_UPS = 40
};

static GByteArray *seal_blocks(Slice input)
{
    GByteArray *file = g_byte_array_new();
    memset(append_room(file, JOURNAL_FIRST_BLOCK), 0, JOURNAL_FIRST_BLOCK);
    JournalSlot slot = {0};
    for (Reader reader = reader_of(input); reader.rest.length && slot.commit < MAX_BLOCKS;) {
        Slice body = read_blob(&reader, BLOCK_SPACING - HASH_LENGTH);
        if (reader.failed)
            break;
        slot.commit++;
        slot.root = (JournalPlace){file->len, HASH_LENGTH + (guint32)body.length};
        guint8 *block = memset(append_room(file, BLOCK_SPACING), 0, BLOCK_SPACING);
        encode_bytes(encode_fixed(block, hash64(body, slot.root.offset), HASH_LENGTH), body);
    }
    journal_slot_encode(&slot, file->data);
    return file;
}

static void use_journal(Slice bytes)
{
    g_autoptr(SimDisk) sim = sim_disk_new(0);
    Env env = sim_disk_env(sim);
    g_autoptr(DiskFile) file = disk_open(&env.disk, PATH, DISK_CREATE, NULL);
    g_assert_true(disk_write(file, bytes, 0, NULL));
    g_autoptr(Journal) journal = journal_open(&env.disk, PATH, JOURNAL_WRITE, NULL);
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
    if (!journal_add(journal, added, NULL, NULL) || !journal_commit(journal, NULL))
        return;
    g_autoptr(Journal) again = journal_open(&env.disk, PATH, JOURNAL_READ, NULL);
    g_assert_true(again && journal_read(again, count, record, NULL));
    g_assert_true(slice_equal(slice_of_array(record), added));
}

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size);

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    use_journal(slice_of(data, size));
    g_autoptr(GByteArray) sealed = seal_blocks(slice_of(data, size));
    use_journal(slice_of_array(sealed));
    return 0;
}
