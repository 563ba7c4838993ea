/* The catalogue and the generation records of an archive, and a restore from them.
 *
 * The input is a blob for the catalogue after its header, then a byte and a blob for each record of
 * a valid journal. An odd byte makes a generation record of the blob, with a valid manifest: from a
 * count of files, and a byte for each one's two lengths, followed by the first records. */
#include "archive/backup.h"
#include "base/file_header.h"
#include "fuzz.h"

#define PATH "/archive"

enum {
    MAX_RECORDS = 64,
    MAX_FILES = 4
};

static void append_generation(GByteArray *to, Slice input)
{
    Reader reader = reader_of(input);
    g_autoptr(Manifest) manifest = manifest_new();
    manifest->store_id = 1;
    for (guint64 left = read_varint(&reader, MAX_FILES); left; left--) {
        guint32 lengths = (guint32)read_fixed(&reader, 1);
        manifest_put(manifest, &(ManifestFile){.number = manifest->next_file,
                                               .length = lengths % 16 * FILE_HEADER_LENGTH,
                                               .summary_length = lengths / 16});
    }
    g_autoptr(GByteArray) encoded = g_byte_array_new();
    manifest_encode(manifest, encoded);
    append_varint(to, 0);
    append_blob(to, slice_of_string("/store"));
    append_blob(to, slice_of_array(encoded));
    append_bytes(to, reader.rest);
}

static void fill(Journal *journal, Slice input)
{
    Reader reader = reader_of(input);
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    file_header_encode(append_room(bytes, FILE_HEADER_LENGTH), "ARCH", 0);
    append_bytes(bytes, read_blob(&reader, input.length));
    g_assert_true(journal_set_metadata(journal, slice_of_array(bytes), NULL));
    for (guint count = 0; reader.rest.length && count < MAX_RECORDS; count++) {
        gboolean is_generation = read_fixed(&reader, 1) % 2 == 1;
        g_byte_array_set_size(bytes, 0);
        (is_generation ? append_generation : append_bytes)(bytes, read_blob(&reader, input.length));
        g_assert_true(journal_add(journal, slice_of_array(bytes), NULL, NULL));
    }
    g_assert_true(journal_commit(journal, NULL));
}

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    g_autoptr(SimDisk) sim = sim_disk_new(0);
    Env env = sim_disk_env(sim);
    g_autoptr(Journal) journal = journal_open(&env.disk, PATH, JOURNAL_WRITE, NULL);
    fill(journal, slice_of(data, size));

    g_autoptr(Catalogue) catalogue = catalogue_load(journal, NULL);
    for (guint number = 1; catalogue && number <= catalogue_count(catalogue); number++) {
        g_autoptr(Generation) generation = catalogue_read(catalogue, number, NULL);
        if (!generation)
            continue;
        g_autofree char *path = g_strdup_printf("/store%u", number);
        g_assert_true(backup_verify(journal, generation, &(Meter){0}, NULL) ==
                      backup_restore(journal, generation, &env.disk, path, &(Meter){0}, NULL));
    }
    return 0;
}
