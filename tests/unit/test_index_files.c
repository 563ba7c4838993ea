/* The index and its files: saving and opening, damage, and a disk that fails. */
#include "unit/index_model.h"

#include "base/checksum.h"
#include "base/file_header.h"

#define SEGMENT_0 INDEX_DIRECTORY "/segment.0"

TestSuite(index_files, .timeout = 300);

enum {
    BLOCK = 128
};

static Model *filled_model(guint segments, guint keys, gboolean threads)
{
    IndexConfig shape = {
        .segments = segments, .node_size = BLOCK, .queue_length = 8, .cache_size = 2000};
    Model *model = model_new(shape, threads, 1);
    model_add_file_names(model, keys);
    model_put_all(model);
    return model;
}

static GByteArray *read_segment(Model *model)
{
    g_autoptr(DiskFile) file = disk_open(&model->env.disk, SEGMENT_0, DISK_READ, NULL);
    return disk_read_all(file, GIB, NULL);
}

static void write_segment(Model *model, Slice bytes)
{
    g_autoptr(DiskFile) file = disk_open(&model->env.disk, SEGMENT_0, DISK_WRITE, NULL);
    g_assert_true(disk_write(file, bytes, 0, NULL) && disk_truncate(file, bytes.length, NULL));
}

static void count_call(void *data, SimCall call, const char *path)
{
    *(guint *)data += (call & SIM_CHANGES) != 0;
}

Test(index_files, a_saved_index_survives_a_power_cut)
{
    for (guint32 seed = 0; seed < 10; seed++) {
        g_autoptr(Model) model = filled_model(2, 300, FALSE);
        g_autoptr(GByteArray) state = model_stop(model);
        cr_assert(disk_sync_directory(&model->env.disk, "/", NULL));
        cr_assert(disk_sync_directory(&model->env.disk, INDEX_DIRECTORY, NULL));
        g_autoptr(SimDisk) before = model->disk;
        model->disk = sim_disk_crash(before, SIM_POWER_CUT, seed);
        model->env = sim_disk_env(model->disk);
        cr_assert_eq(model_open(model, state), 0);
        model_check(model);
    }
}

Test(index_files, reading_and_saving_again_changes_nothing)
{
    g_autoptr(Model) model = filled_model(2, 300, FALSE);
    g_autoptr(GByteArray) first = model_stop(model);
    guint changes = 0;
    sim_disk_observe(model->disk, count_call, &changes);
    cr_assert_eq(model_open(model, first), 0);
    model_check(model);
    g_autoptr(GByteArray) second = model_stop(model);
    cr_assert_eq(changes, 0);
    cr_assert(slice_equal(slice_of_array(first), slice_of_array(second)));
}

Test(index_files, disk_bytes_are_the_length_of_the_files_which_shrink)
{
    g_autoptr(Model) model = filled_model(1, 3000, FALSE);
    model_reopen(model);
    g_autoptr(GByteArray) full = read_segment(model);
    cr_assert_eq(index_disk_bytes(model->index), full->len);
    for (guint i = 0; i < model->keys->len; i++)
        model_erase(model, key_at(model, i));
    model_check(model);
    g_autoptr(GByteArray) emptied = read_segment(model);
    cr_assert_lt(emptied->len, 20 * BLOCK);
}

Test(index_files, a_state_fits_only_the_files_that_it_was_saved_with)
{
    g_autoptr(Model) model = filled_model(1, 300, FALSE);
    g_autoptr(GByteArray) old = model_stop(model);
    cr_assert_eq(model_open(model, old), 0);
    for (guint i = 0; i < 100; i++)
        model_move(model, key_at(model, i));
    cr_assert(index_drain(model->index, NULL));
    index_shed(model->index);
    cr_assert_eq(model_open(model, old), ERROR_INDEX_DAMAGED, "changed, and not saved");

    model_rebuild(model);
    g_autoptr(GByteArray) rebuilt = model_stop(model);
    cr_assert_eq(model_open(model, old), ERROR_INDEX_DAMAGED);
    cr_assert_eq(model_open(model, rebuilt), 0);
    model_move(model, key_at(model, 0));
    g_autoptr(GByteArray) newest = model_stop(model);
    cr_assert_eq(model_open(model, rebuilt), ERROR_INDEX_DAMAGED);
    cr_assert_eq(model_open(model, newest), 0);
    model_check(model);
}

Test(index_files, refuses_another_shape_a_damaged_state_and_missing_bytes)
{
    g_autoptr(Model) model = filled_model(2, 100, FALSE);
    g_autoptr(GByteArray) state = model_stop(model);
    model->config.segments = 1;
    cr_assert_eq(model_open(model, state), ERROR_INDEX_DAMAGED);
    model->config.segments = 2;
    model->config.node_size = 2 * BLOCK;
    cr_assert_eq(model_open(model, state), ERROR_INDEX_DAMAGED);
    model->config.node_size = BLOCK;

    for (guint at = 0; at < state->len; at++) {
        state->data[at] ^= 1;
        g_assert_cmpint(model_open(model, state), ==, ERROR_INDEX_DAMAGED);
        state->data[at] ^= 1;
        g_assert_null(index_open(&model->config, slice_of(state->data, at), NULL));
    }
    cr_assert_eq(model_open(model, state), 0);

    g_autoptr(GByteArray) bytes = read_segment(model);
    write_segment(model, slice_of(bytes->data, bytes->len - 1));
    cr_assert_eq(model_open(model, state), ERROR_INDEX_DAMAGED);
    cr_assert(disk_remove(&model->env.disk, SEGMENT_0, NULL));
    cr_assert_eq(model_open(model, state), ERROR_INDEX_DAMAGED);
}

Test(index_files, refuses_a_newer_format_whatever_its_state_looks_like)
{
    g_autoptr(Model) model = filled_model(1, 10, FALSE);
    g_autoptr(GByteArray) state = model_stop(model);
    g_autoptr(GByteArray) bytes = read_segment(model);
    encode_fixed(bytes->data + 8, FORMAT_VERSION + 1, 4);
    encode_fixed(bytes->data + 20, checksum32(slice_of(bytes->data, 20), 0), 4);
    write_segment(model, slice_of_array(bytes));
    cr_assert_eq(model_open(model, state), ERROR_TOO_NEW);
    state->data[0] ^= 0x55;
    cr_assert_eq(model_open(model, state), ERROR_TOO_NEW);
}

/* Returns whether all keys could be read. None may be read wrong. */
static gboolean find_all(Model *model)
{
    for (guint i = 0; i < model->keys->len; i++) {
        g_autoptr(GError) error = NULL;
        if (!model_try_find(model, key_at(model, i), &error)) {
            g_assert_error(error, ERROR_DOMAIN, ERROR_INDEX_DAMAGED);
            return FALSE;
        }
    }
    return TRUE;
}

Test(index_files, a_flipped_byte_never_gives_a_wrong_answer)
{
    g_autoptr(Model) model = filled_model(1, 40, FALSE);
    g_autoptr(GByteArray) state = model_stop(model);
    g_autoptr(GByteArray) bytes = read_segment(model);
    guint noticed = 0;
    for (guint at = 0; at < bytes->len; at++) {
        bytes->data[at] ^= (guint8)(1 << at % 8);
        write_segment(model, slice_of_array(bytes));
        bytes->data[at] ^= (guint8)(1 << at % 8);
        if (model_open(model, state) != 0 || !find_all(model))
            noticed++;
        else
            model_check(model);
    }
    cr_assert_gt(noticed, 40 * 15);
}

static void ignore_visit(void *data, Slice key, const RecordInfo *record)
{
}

Test(index_files, a_damaged_node_breaks_the_index_and_blocks_no_thread)
{
    g_autoptr(Model) model = filled_model(1, 500, TRUE);
    model_rebuild(model);
    g_autoptr(GByteArray) state = model_stop(model);
    g_autoptr(GByteArray) bytes = read_segment(model);
    /* An intact node, in the wrong place. */
    memcpy(bytes->data + 5 * BLOCK, bytes->data + 6 * BLOCK, BLOCK);
    write_segment(model, slice_of_array(bytes));
    cr_assert_eq(model_open(model, state), 0);
    cr_assert_not(index_is_broken(model->index));

    model_put_all(model);
    g_autoptr(GError) error = NULL;
    cr_assert_not(index_drain(model->index, &error));
    cr_assert(error_is(error, ERROR_INDEX_DAMAGED));
    cr_assert(index_is_broken(model->index));
    g_autofree char *reports = sim_disk_reports(model->disk);
    cr_assert_not_null(strstr(reports, SEGMENT_0 ": damaged node at offset 640"), "%s", reports);

    guint64 counts[HINT_KINDS];
    cr_assert_not(model_try_find(model, key_at(model, 499), NULL));
    cr_assert_not(
        index_scan(model->index, slice_of_string("z"), (Slice){0}, 1, ignore_visit, NULL, NULL));
    cr_assert_not(index_count(model->index, counts, NULL));
    cr_assert_not(index_verify(model->index, NULL, NULL, NULL));
    cr_assert_not(index_save(model->index, state, NULL));
    model_rebuild(model);
    model_check(model);
}

/* Changes the first node that holds `old`, and mends its checksum. */
static void forge(Model *model, const char *old, const char *new)
{
    g_autoptr(GByteArray) bytes = read_segment(model);
    guint64 salt;
    cr_assert(file_header_decode(slice_of_array(bytes), "INDX", "", &salt, NULL));
    guint8 *found = memmem(bytes->data, bytes->len, old, strlen(old));
    cr_assert_not_null(found);
    memcpy(found, new, strlen(old));
    gsize offset = (gsize)(found - bytes->data) / BLOCK * BLOCK;
    guint8 *node = bytes->data + offset;
    Slice checked = slice_of(node + 4, (gsize)decode_fixed(node + 4, 4) - 4);
    encode_fixed(node, checksum32(checked, salt + offset), 4);
    write_segment(model, slice_of_array(bytes));
}

Test(index_files, the_verifier_finds_keys_that_are_out_of_place)
{
    g_autoptr(Model) model = filled_model(1, 100, FALSE);
    model_rebuild(model);
    g_autoptr(GByteArray) state = model_stop(model);
    forge(model, "file", "gile");
    cr_assert_eq(model_open(model, state), 0);
    g_autoptr(GError) error = NULL;
    cr_assert_not(index_verify(model->index, NULL, NULL, &error));
    cr_assert_not_null(strstr(error->message, "out of order"), "%s", error->message);
}

Test(index_files, the_verifier_finds_wrong_counts)
{
    g_autoptr(Model) model = filled_model(1, 100, FALSE);
    g_autoptr(GByteArray) state = model_stop(model);
    Slice body = slice_of(state->data, state->len - 4);
    state->data[body.length - 1]++;
    encode_fixed(state->data + body.length, checksum32(body, 0), 4);
    cr_assert_eq(model_open(model, state), 0);
    g_autoptr(GError) error = NULL;
    cr_assert_not(index_verify(model->index, NULL, NULL, &error));
    cr_assert_not_null(strstr(error->message, "counted"), "%s", error->message);
}

Test(index_files, works_on_a_full_disk_and_is_saved_once_there_is_room)
{
    g_autoptr(Model) model = filled_model(2, 2000, FALSE);
    sim_disk_set_capacity(model->disk, 0);
    model_put_all(model);
    model_check(model);
    model_rebuild(model);
    for (guint i = 0; i < model->keys->len; i += 2)
        model_erase(model, key_at(model, i));
    model_check(model);
    cr_assert_gt(index_stats(model->index).cache.cost, 10 * model->config.cache_size);

    g_autoptr(GByteArray) state = g_byte_array_new();
    g_autoptr(GError) error = NULL;
    cr_assert_not(index_save(model->index, state, &error));
    cr_assert(error_is(error, ENOSPC) && state->len == 0);
    sim_disk_set_capacity(model->disk, GIB);
    model_reopen(model);
    model_check(model);
}

/* Whichever call fails, the index gives right answers or says that it is broken. */
static gboolean survives_fault(SimFault fault)
{
    g_autoptr(Model) model = filled_model(1, 30, FALSE);
    sim_disk_set_fault(model->disk, fault);
    g_autoptr(GByteArray) state = g_byte_array_new();
    if (model_build(model, NULL)) {
        for (guint i = 0; i < model->keys->len; i += 2)
            model_erase(model, key_at(model, i));
        find_all(model);
        index_save(model->index, state, NULL);
    }
    gboolean met = sim_disk_faults_met(model->disk) > 0;
    sim_disk_set_fault(model->disk, (SimFault){0});
    if (model->index && !index_is_broken(model->index)) {
        g_autoptr(GByteArray) saved = model_stop(model);
        g_assert_true(disk_sync_directory(&model->env.disk, "/", NULL) &&
                      disk_sync_directory(&model->env.disk, INDEX_DIRECTORY, NULL));
        g_autoptr(SimDisk) before = model->disk;
        model->disk = sim_disk_crash(before, SIM_POWER_CUT, 1);
        model->env = sim_disk_env(model->disk);
        g_assert_cmpint(model_open(model, saved), ==, 0);
        model_check(model);
    }
    return met;
}

Test(index_files, any_call_may_fail)
{
    const int codes[] = {EIO, ENOSPC, EMFILE, SIM_SHORT};
    for (guint i = 0; i < 2 * G_N_ELEMENTS(codes); i++) {
        SimFault fault = {.code = codes[i / 2], .lasting = i % 2 == 1};
        while (survives_fault(fault))
            fault.skip++;
        cr_assert_gt(fault.skip, 0);
    }
}

Test(index_files, read_only_changes_no_named_file)
{
    g_autoptr(Model) model = filled_model(1, 1000, FALSE);
    g_autoptr(GByteArray) state = model_stop(model);
    g_autoptr(GByteArray) before = read_segment(model);
    model->config.read_only = TRUE;
    cr_assert_eq(model_open(model, state), 0);
    model_put_all(model);
    model_check(model);
    model_rebuild(model);
    model_check(model);
    cr_assert_leq(index_stats(model->index).cache.cost, model->config.cache_size);
    cr_assert_not(index_save(model->index, state, NULL));
    g_autoptr(GByteArray) after = read_segment(model);
    cr_assert(slice_equal(slice_of_array(before), slice_of_array(after)));
}

Test(index_files, the_builder_removes_old_segments_and_nothing_else)
{
    g_autoptr(Model) model = filled_model(4, 100, FALSE);
    model_reopen(model);
    disk_close(disk_open(&model->env.disk, INDEX_DIRECTORY "/segment.notes", DISK_CREATE, NULL));
    model->config.segments = 1;
    model_rebuild(model);
    model_reopen(model);
    g_autoptr(GPtrArray) names = disk_list(&model->env.disk, INDEX_DIRECTORY, NULL);
    cr_assert_eq(names->len, 2);
    cr_assert_str_eq(names->pdata[0], "segment.0");
    cr_assert_str_eq(names->pdata[1], "segment.notes");
}
