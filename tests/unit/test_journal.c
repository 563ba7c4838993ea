/* The journal's operations, its bytes, and what it makes of damaged ones. */
#include "archive/journal_format.h"
#include "support/sim_disk.h"
#include "unit/journal_model.h"

#define PATH "/journal"

static SimDisk *sim;
static Env env;

static void set_up(void)
{
    sim = sim_disk_new(1);
    env = sim_disk_env(sim);
}

static void tear_down(void)
{
    sim_disk_free(sim);
}

TestSuite(journal, .init = set_up, .fini = tear_down);

static Journal *open_journal(JournalMode mode)
{
    g_autoptr(GError) error = NULL;
    Journal *journal = journal_open(&env.disk, PATH, mode, &error);
    cr_assert(journal, "%s", message_of(error));
    return journal;
}

static GByteArray *file_bytes(void)
{
    g_autoptr(DiskFile) file = disk_open(&env.disk, PATH, DISK_READ, NULL);
    return disk_read_all(file, GIB, NULL);
}

static guint file_length(void)
{
    g_autoptr(GByteArray) bytes = file_bytes();
    return bytes->len;
}

static void replace_file(Slice bytes)
{
    g_autoptr(DiskFile) file = disk_open(&env.disk, PATH, DISK_CREATE, NULL);
    cr_assert(disk_truncate(file, 0, NULL) && disk_write(file, bytes, 0, NULL));
    cr_assert(disk_sync(file, NULL));
}

static void assert_metadata(Journal *journal, const char *expected)
{
    g_autoptr(GByteArray) metadata = journal_metadata(journal, NULL);
    cr_assert(metadata && slice_equal(slice_of_array(metadata), slice_of_string(expected)));
}

Test(journal, is_not_created_by_a_reader)
{
    g_autoptr(GError) error = NULL;
    cr_assert_null(journal_open(&env.disk, PATH, JOURNAL_READ, &error));
    cr_assert(error_is(error, ENOENT));
}

Test(journal, writes_the_bytes_that_its_header_shows)
{
    g_autoptr(Journal) journal = open_journal(JOURNAL_WRITE);
    cr_assert(journal_add(journal, slice_of_string("a"), NULL, NULL));
    cr_assert(journal_add(journal, slice_of_string("bc"), NULL, NULL));
    cr_assert(journal_commit(journal, NULL));

    g_autoptr(GByteArray) bytes = file_bytes();
    static const guint8 records[] = {0, 5, 1, 'a', 2, 'b', 'c'};
    static const guint8 root[] = {0, 7, 0, 0, 0, 2, 0x80, 0x40, 0x0f};
    cr_assert_eq(bytes->len, 8207 + 8 + sizeof root);
    cr_assert_arr_eq(bytes->data + 8192 + 8, records, sizeof records);
    cr_assert_eq(decode_fixed(bytes->data + 8192, 8),
                 hash64(slice_of(records, sizeof records), 8192));
    cr_assert_arr_eq(bytes->data + 8207 + 8, root, sizeof root);
    cr_assert_arr_eq(bytes->data, "SIFSJRNL\1\0\0\0\1\0\0\0\0\0\0\0", 20);
    cr_assert_eq(decode_fixed(bytes->data + 24, 8), 8207);
    cr_assert_arr_eq(bytes->data, bytes->data + 4096, JOURNAL_SLOT_LENGTH);
}

Test(journal, finds_every_record_through_three_levels)
{
    g_autoptr(Journal) writer = open_journal(JOURNAL_WRITE);
    for (guint commit = 0; commit < JOURNAL_FAN_OUT * JOURNAL_FAN_OUT + 40; commit++)
        cr_assert(model_commit(writer, 1 + commit % 3, NULL));
    cr_assert(model_commit(writer, 3000, NULL));
    cr_assert(model_check(writer, 0, NULL));

    g_autoptr(Journal) reader = open_journal(JOURNAL_READ);
    cr_assert_eq(journal_count(reader), journal_count(writer));
    for (guint64 number = journal_count(reader); number > 0; number--)
        cr_assert(model_check_record(reader, number - 1, NULL));
    g_autoptr(GError) error = NULL;
    cr_assert_not(model_check_record(reader, journal_count(reader), &error));
    cr_assert(error_is(error, ERANGE));
}

Test(journal, shows_changes_only_after_commit_and_refresh)
{
    g_autoptr(Journal) writer = open_journal(JOURNAL_WRITE);
    g_autoptr(Journal) reader = open_journal(JOURNAL_READ);
    cr_assert(model_add(writer, 500, NULL) && journal_refresh(reader, NULL));
    cr_assert_eq(journal_count(writer) + journal_count(reader), 0);
    assert_metadata(reader, "");

    cr_assert(journal_commit(writer, NULL));
    cr_assert_eq(journal_count(writer), 500);
    cr_assert_eq(journal_count(reader), 0);
    cr_assert(journal_refresh(reader, NULL) && model_check(reader, 0, NULL));
    cr_assert_eq(journal_count(reader), 500);
}

Test(journal, refreshes_at_the_first_change)
{
    g_autoptr(Journal) first = open_journal(JOURNAL_WRITE);
    g_autoptr(Journal) second = open_journal(JOURNAL_WRITE);
    cr_assert(model_commit(first, 7, NULL));
    guint64 number;
    cr_assert(journal_add(second, slice_of_string("x"), &number, NULL));
    cr_assert_eq(number, 7);
    cr_assert(journal_commit(second, NULL));
    cr_assert(journal_set_metadata(first, slice_of_string("m"), NULL));
    cr_assert_eq(journal_count(first), 8);
}

Test(journal, keeps_metadata_until_it_is_overwritten)
{
    g_autoptr(Journal) journal = open_journal(JOURNAL_WRITE);
    cr_assert(journal_set_metadata(journal, slice_of_string("draft"), NULL));
    cr_assert(journal_set_metadata(journal, slice_of_string("one"), NULL));
    cr_assert(journal_commit(journal, NULL));
    cr_assert(journal_add(journal, slice_of_string("x"), NULL, NULL));
    cr_assert(journal_commit(journal, NULL));
    assert_metadata(journal, "one");
    cr_assert(journal_set_metadata(journal, (Slice){0}, NULL) && journal_commit(journal, NULL));
    g_autoptr(Journal) reader = open_journal(JOURNAL_READ);
    assert_metadata(reader, "");
}

Test(journal, is_unchanged_by_a_rollback_a_close_or_an_empty_commit)
{
    Journal *journal = open_journal(JOURNAL_WRITE);
    cr_assert(model_commit(journal, 5, NULL));
    g_autoptr(GByteArray) before = file_bytes();
    cr_assert(journal_begin(journal, NULL) && journal_commit(journal, NULL));
    cr_assert(model_add(journal, 500, NULL));
    cr_assert_gt(file_length(), before->len);
    journal_rollback(journal);
    cr_assert(journal_commit(journal, NULL));
    cr_assert(model_add(journal, 500, NULL));
    journal_close(journal);
    g_autoptr(GByteArray) after = file_bytes();
    cr_assert(slice_equal(slice_of_array(before), slice_of_array(after)));
}

Test(journal, takes_the_longest_record_and_no_longer)
{
    g_autoptr(Journal) journal = open_journal(JOURNAL_WRITE);
    g_autofree guint8 *zeros = g_malloc0(JOURNAL_MAX_LENGTH + 1);
    g_autoptr(GError) error = NULL;
    cr_assert_not(journal_add(journal, slice_of(zeros, JOURNAL_MAX_LENGTH + 1), NULL, &error));
    cr_assert(error_is(error, EFBIG));
    cr_assert(journal_add(journal, slice_of_string("x"), NULL, NULL));
    cr_assert(journal_add(journal, slice_of(zeros, JOURNAL_MAX_LENGTH), NULL, NULL));
    cr_assert(journal_commit(journal, NULL));
    g_autoptr(GByteArray) record = g_byte_array_new();
    cr_assert(journal_read(journal, 1, record, NULL));
    cr_assert_eq(record->len, JOURNAL_MAX_LENGTH);
}

Test(journal, is_compact)
{
    g_autoptr(Journal) journal = open_journal(JOURNAL_WRITE);
    for (guint64 number = 0; number < 100000; number++) {
        guint64 noise = hash64(slice_of(&number, sizeof number), 0);
        cr_assert(journal_add(journal, slice_of(&noise, sizeof noise), NULL, NULL));
    }
    cr_assert(journal_commit(journal, NULL));
    cr_assert_lt(file_length(), 100000 * 9.2, "little more than a byte a record is overhead");
}

Test(journal, compresses_again_after_data_that_does_not_shrink)
{
    g_autoptr(Journal) journal = open_journal(JOURNAL_WRITE);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    static guint32 block[16 * 1024];
    for (guint i = 0; i < 400; i++) {
        for (guint word = 0; word < G_N_ELEMENTS(block); word++)
            block[word] = i < 100 ? g_rand_int(random) : i;
        cr_assert(journal_add(journal, slice_of(block, sizeof block), NULL, NULL));
    }
    cr_assert(journal_commit(journal, NULL));
    cr_assert_lt(file_length(), 120 * sizeof block);
}

static void assert_refused_untouched(Slice bytes, int code)
{
    replace_file(bytes);
    g_autoptr(GError) error = NULL;
    cr_assert_null(journal_open(&env.disk, PATH, JOURNAL_WRITE, &error));
    cr_assert(error_is(error, code) && strstr(error->message, PATH), "%s", message_of(error));
    g_autoptr(GByteArray) after = file_bytes();
    cr_assert(slice_equal(bytes, slice_of_array(after)));
}

Test(journal, refuses_other_files)
{
    static const guint8 zeros[JOURNAL_FIRST_BLOCK];
    assert_refused_untouched(slice_of_string("a letter"), ERROR_DAMAGED);
    assert_refused_untouched(slice_of(zeros, sizeof zeros), ERROR_DAMAGED);
}

Test(journal, refuses_a_newer_format_in_either_slot)
{
    for (gsize slot = 0; slot <= JOURNAL_SLOT_SPACING; slot += JOURNAL_SLOT_SPACING) {
        guint8 bytes[JOURNAL_SLOTS_LENGTH];
        journal_slots_encode_empty(bytes);
        encode_fixed(bytes + slot + 8, FORMAT_VERSION + 1, 4);
        encode_fixed(bytes + slot + 20, checksum32(slice_of(bytes + slot, 20), 0), 4);
        assert_refused_untouched(slice_of(bytes, sizeof bytes), ERROR_TOO_NEW);
    }
}

Test(journal, refuses_a_file_that_is_cut_short)
{
    g_autoptr(Journal) journal = open_journal(JOURNAL_WRITE);
    cr_assert(model_commit(journal, 20, NULL));
    g_autoptr(GByteArray) bytes = file_bytes();
    for (gsize length = JOURNAL_SLOT_LENGTH; length < bytes->len; length += 97)
        assert_refused_untouched(slice_of(bytes->data, length), ERROR_DAMAGED);
}

Test(journal, gives_the_last_commit_or_an_error_whichever_byte_is_flipped)
{
    g_autoptr(Journal) writer = open_journal(JOURNAL_WRITE);
    for (guint commit = 0; commit < JOURNAL_FAN_OUT + 2; commit++)
        cr_assert(model_commit(writer, 1, NULL));
    g_autoptr(GByteArray) bytes = file_bytes();
    guint errors = 0;
    for (guint at = 0; at < bytes->len; at += at % JOURNAL_SLOT_SPACING < 64 ? 1 : 11) {
        bytes->data[at] ^= 0x10;
        replace_file(slice_of_array(bytes));
        bytes->data[at] ^= 0x10;

        g_autoptr(GError) error = NULL;
        g_autoptr(Journal) journal = journal_open(&env.disk, PATH, JOURNAL_READ, &error);
        if (journal && model_check(journal, 0, &error)) {
            cr_assert_eq(journal_count(journal), journal_count(writer), "byte %u", at);
            continue;
        }
        cr_assert_geq(at, JOURNAL_FIRST_BLOCK, "one slot is enough");
        cr_assert(error_is(error, ERROR_DAMAGED) &&
                  g_str_has_prefix(error->message, PATH ": damaged block at offset "));
        errors++;
    }
    cr_assert_gt(errors, 100);
}
