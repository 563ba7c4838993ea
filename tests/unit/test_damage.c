/* Promise 5, and what a repair does: one test for each damaged state of a store's files. */
#include "base/checksum.h"
#include "base/file_header.h"
#include "damage_model.h"
#include "log/summary.h"

static void require_kept(World *world, const char *path, const GByteArray *damaged)
{
    g_autofree char *kept_path = g_strconcat(STORE "/damaged", strrchr(path, '/'), NULL);
    g_autoptr(GByteArray) kept = world_read(world, kept_path);
    cr_assert(kept && slice_equal(slice_of_array(kept), slice_of_array(damaged)));
}

static void require_refusal(World *world)
{
    g_autoptr(GError) error = NULL;
    cr_assert_null(world_try_open(world, FALSE, &error));
    cr_assert(error_is(error, ERROR_DAMAGED) && strstr(error->message, "check --repair"), "%s",
              error->message);
}

static mode_t mode_of(World *world, const char *path)
{
    Fs *fs = world_open(world, TRUE);
    FsPath *resolved = fs_resolve(fs, path, NULL);
    cr_assert(resolved && !fs_path_stat(resolved)->damaged);
    mode_t mode = fs_path_stat(resolved)->st.st_mode;
    fs_path_free(resolved);
    world_close(world, fs);
    return mode;
}

/* `path` must hold what "large" did, but for the chunk `hole`, if it has that one. */
static void require_remains_of_large(World *world, const char *path, guint64 hole)
{
    g_autoptr(GByteArray) bytes =
        g_bytes_unref_to_array(g_bytes_ref(g_hash_table_lookup(world->files, "large")));
    for (guint64 at = hole * FS_CHUNK_SIZE; at < MIN((hole + 1) * FS_CHUNK_SIZE, bytes->len); at++)
        bytes->data[at] = 0;
    g_autoptr(GBytes) expected = g_bytes_new_static(bytes->data, bytes->len);
    Fs *fs = world_open(world, TRUE);
    REQUIRE(world, world_read_file(world, fs, path, expected) == 0, "cannot read %s", path);
    world_close(world, fs);
}

Test(damage, none_after_a_clean_stop)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Findings findings;
    cr_assert(world_try_check(world, FALSE, &findings, NULL));
    cr_assert_str_eq(world->said->str, "\n");
    cr_assert_eq(findings.files, g_hash_table_size(world->files));
    cr_assert_eq(findings.directories, 3);
    sim_disk_observe(world->disk, forbid_changes, world);
    cr_assert(world_try_check(world, TRUE, &findings, NULL));
}

Test(damage, none_after_a_power_cut)
{
    g_autoptr(World) killed = world_new(STOP_BY_KILL);
    for (guint32 seed = 0; seed < 50; seed++) {
        g_autoptr(World) world = world_after(killed, SIM_POWER_CUT, seed);
        REQUIRE(world, !world_check(world), "seed %u", seed);
        REQUIRE_SAID(world, "note: the store was not closed");
        world_close(world, world_open(world, FALSE));
        REQUIRE(world, !world_check(world), "seed %u, recovered", seed);
    }
}

Test(damage, value_of_the_newest_record)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    LogPosition record = locate(world, "rewritten").position;
    harm_value(world, record);
    g_autofree char *path = layout_log_path(STORE, record.file, LOG_PART_RECORDS);
    g_autoptr(GByteArray) damaged = world_read(world, path);
    cr_assert_eq(world_survive(world), 1);
    REQUIRE_SAID(world, "damaged: %s: the record at offset %u is damaged", path, record.offset);
    REQUIRE_SAID(world, "damaged: rewritten: the file is damaged, in data/%010u.log at offset %u",
                 record.file, record.offset);
    require_kept(world, path, damaged);
}

Test(damage, head_of_the_newest_record)
{
    for (Stop stop = STOP_CLEANLY; stop <= STOP_BY_KILL; stop++) {
        g_autoptr(World) world = world_new(stop);
        harm_head(world, locate(world, "rewritten").position);
        cr_assert_eq(world_survive(world), 1);
    }
}

Test(damage, tombstone)
{
    for (Stop stop = STOP_CLEANLY; stop <= STOP_BY_KILL; stop++) {
        g_autoptr(World) world = world_new(stop);
        harm_head(world, locate(world, "deleted").position);
        cr_assert(world_check(world));
        cr_assert_eq(world_survive(world), 0);
    }
}

Test(damage, dead_record)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_log(world, HARM_FLIP, (LogPosition){1, locate(world, "small/1").position.offset / 2, 1});
    cr_assert(world_check(world));
    cr_assert_eq(world_survive(world), 0);
    cr_assert_not(world_said(world, "lost: "));
}

Test(damage, record_of_a_file_with_two_names)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_head(world, locate(world, "alias").position);
    cr_assert_eq(world_survive(world), 2);
    REQUIRE_SAID(world, "lost: outer/linked: ");
}

Test(damage, record_of_a_directory)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_head(world, locate(world, "outer").position);
    cr_assert_eq(world_survive(world), 0);
    REQUIRE_SAID(world, "damaged: outer: the record of the directory is damaged");
    REQUIRE_SAID(world, "lost: outer: the directory's mode");
    cr_assert_eq(mode_of(world, "outer"), S_IFDIR | 0700);
}

Test(damage, record_of_the_root)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_head(world, locate(world, "").position);
    cr_assert_eq(world_survive(world), 0);
    REQUIRE_SAID(world, "damaged: /: ");
    cr_assert_eq(mode_of(world, ""), S_IFDIR | 0700);
}

Test(damage, one_chunk_of_a_large_file)
{
    for (guint64 number = 0; number < chunks_of(LARGE_BYTES); number++) {
        g_autoptr(World) world = world_new(STOP_CLEANLY);
        g_autofree char *remains =
            g_strdup_printf("lost+found/%" G_GUINT64_FORMAT "-large", locate(world, "large").ino);
        (number % 2 ? harm_head : harm_value)(world, locate_chunk(world, "large", number));
        cr_assert_eq(world_survive(world), 1);
        REQUIRE_SAID(world, "damaged: large: bytes %" G_GUINT64_FORMAT " to ",
                     number * FS_CHUNK_SIZE);
        REQUIRE_SAID(world, "lost: large: part of the file; the rest is moved to %s", remains);
        require_remains_of_large(world, remains, number);
    }
}

Test(damage, one_chunk_of_a_file_with_two_names)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_value(world, locate_chunk(world, "large alias", 1));
    cr_assert_eq(world_survive(world), 2);
}

Test(damage, record_of_a_large_file)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_head(world, locate(world, "large").position);
    cr_assert_eq(world_survive(world), 1);
    const char *line = strstr(world->said->str, "repaired: lost+found/");
    cr_assert(line);
    line += strlen("repaired: ");
    g_autofree char *remains = g_strndup(line, strcspn(line, ":"));
    require_remains_of_large(world, remains, chunks_of(LARGE_BYTES));
}

Test(damage, damaged_files_can_be_deleted_and_replaced)
{
    static const char *const paths[] = {"rewritten",        "large",      "alias", "outer/linked",
                                        "outer/inner/leaf", "outer/inner"};
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_value(world, locate(world, "rewritten").position);
    harm_value(world, locate_chunk(world, "large", 1));
    harm_head(world, locate(world, "alias").position);
    harm_head(world, locate(world, "outer/inner").position);
    harm_head(world, locate(world, "small/4").position);
    Fs *fs = world_open(world, FALSE);
    for (gsize i = 0; i < G_N_ELEMENTS(paths); i++) {
        g_hash_table_remove(world->spared, paths[i]);
        world_remove(world, fs, paths[i]);
    }
    g_autoptr(GRand) random = g_rand_new_with_seed(0);
    world_put(world, fs, "small/4", 10, random);
    cr_assert(fs_settle(fs, NULL) && store_compact(fs_store(fs), NULL));
    world_close(world, fs);
    cr_assert_eq(world_verify(world), 0);
    world_repair(world);
    cr_assert_not(world_said(world, "lost: "), "%s", world->said->str);
}

Test(damage, on_a_full_disk)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_value(world, locate_chunk(world, "large", 1));
    sim_disk_set_capacity(world->disk, sim_disk_used_bytes(world->disk));
    world_repair(world);
    cr_assert_eq(world_verify(world), 1);
}

Test(damage, header_of_a_log_file)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_log(world, HARM_FLIP, (LogPosition){1, 14, 1});
    cr_assert_eq(world_survive(world), 0);
    REQUIRE_SAID(world, "damaged: " STORE "/data/0000000001.log: damaged file header");
}

Test(damage, log_file_cut_short)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    LogPosition record = locate(world, "rewritten").position;
    harm_log(world, HARM_TRUNCATE, (LogPosition){record.file, record.offset + 50, G_MAXUINT32});
    cr_assert_geq(world_survive(world), 1);
    REQUIRE_SAID(world, "lost: rewritten: ");
}

Test(damage, log_file_missing)
{
    for (Stop stop = STOP_CLEANLY; stop <= STOP_BY_KILL; stop++) {
        g_autoptr(World) world = world_new(stop);
        guint32 file = locate(world, "small/20").position.file;
        harm_log(world, HARM_REMOVE, (LogPosition){file, 0, G_MAXUINT32});
        world_verify(world);
        g_autofree char *reports = sim_disk_reports(world->disk);
        cr_assert(strstr(reports, ".log is missing"), "%s", reports);
        cr_assert_geq(world_survive(world), 1);
        REQUIRE_SAID(world, "damaged: " STORE "/data/%010u.log is missing", file);
    }
}

Test(damage, log_file_of_another_store)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    g_autoptr(World) other = world_new(STOP_CLEANLY);
    g_autoptr(GByteArray) bytes = world_read(other, STORE "/data/0000000001.log");
    harm_log(world, HARM_TRUNCATE, (LogPosition){1, 0, G_MAXUINT32});
    world_write(world, STORE "/data/0000000001.log", slice_of_array(bytes));
    cr_assert_geq(world_survive(world), 1);
}

Test(damage, summary)
{
    for (Harm harm = 0; harm < HARMS; harm++) {
        g_autoptr(World) world = world_new(STOP_CLEANLY);
        harm_summary(world, locate(world, "rewritten").position.file, harm, 32);
        harm_checkpoint(world);
        cr_assert(world_check(world));
        cr_assert_eq(world_survive(world), 0);
    }
}

Test(damage, unknown_flag_in_a_summary)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    g_autofree char *path = layout_log_path(STORE, 1, LOG_PART_SUMMARY);
    g_autoptr(GByteArray) bytes = world_read(world, path);
    guint64 salt;
    cr_assert(file_header_decode(slice_of_array(bytes), SUMMARY_KIND, path, &salt, NULL));
    guint8 *block = bytes->data + FILE_HEADER_LENGTH;
    block[SUMMARY_BLOCK_HEADER_LENGTH] |= 0x80;
    Slice checked =
        slice_of(block + 4, SUMMARY_BLOCK_HEADER_LENGTH - 4 + decode_fixed(block + 4, 4));
    encode_fixed(block, checksum32(checked, salt + FILE_HEADER_LENGTH), 4);
    world_write(world, path, slice_of_array(bytes));

    cr_assert(world_check(world));
    REQUIRE_SAID(world, "damaged: %s: the block at offset 24 ", path);
    cr_assert_eq(world_survive(world), 0);
}

Test(damage, gap_that_the_index_can_fill)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    LogPosition record = locate(world, "rewritten").position;
    cr_assert_eq(locate(world, "deleted").position.file, record.file);
    harm_both_parts(world, record.file);
    guint unreadable = world_verify(world);

    /* A repair with other options must not give that index up. */
    g_auto(Options) options;
    StoreConfig config = world_config(world, &options, FALSE);
    cr_assert(options_parse(&options, "index_segments=5,node_size=4K", NULL));
    cr_assert(fs_check(STORE, &config, TRUE, &(Findings){.hear = world_hear, .data = world}, NULL));
    REQUIRE_SAID(world, "lost: rewritten: ");
    harm_checkpoint(world);
    cr_assert_not(world_check(world));
    cr_assert_eq(world_verify(world), unreadable);
}

Test(damage, gap_within_a_file)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    LogPosition record = locate(world, "rewritten").position;
    harm_head(world, locate(world, "deleted").position);
    harm_head(world, record);
    harm_summary(world, record.file, HARM_REMOVE, 0);
    world_repair(world);
    harm_checkpoint(world);
    cr_assert_eq(world_verify(world), 1);
}

Test(damage, gap_with_no_index)
{
    g_autoptr(World) world = world_new(STOP_BY_KILL);
    harm_both_parts(world, locate(world, "rewritten").position.file);
    require_refusal(world);
    world_repair(world);
    REQUIRE_SAID(world, "lost: the changes that " STORE "/data/");
    Fs *fs = world_open(world, FALSE);
    cr_assert_eq(world_read_file(world, fs, "large", g_hash_table_lookup(world->files, "large")),
                 0);
    world_close(world, fs);
}

Test(damage, one_manifest)
{
    for (guint i = 0; i < 2 * HARMS; i++) {
        g_autoptr(World) world = world_new(STOP_CLEANLY);
        harm_file(world, i % 2 ? STORE "/manifest.0" : STORE "/manifest.1", i / 2, 32, 8);
        cr_assert(world_check(world));
        cr_assert_eq(world_survive(world), 0);
    }
}

Test(damage, both_manifests)
{
    for (Stop stop = STOP_CLEANLY; stop <= STOP_BY_KILL; stop++) {
        g_autoptr(World) world = world_new(stop);
        harm_file(world, STORE "/manifest.0", HARM_FLIP, 40, 1);
        harm_file(world, STORE "/manifest.1", HARM_REMOVE, 0, 0);
        g_autoptr(GByteArray) manifest = world_read(world, STORE "/manifest.0");
        g_autoptr(GByteArray) before = world_read(world, STORE "/data/0000000001.log");
        require_refusal(world);
        cr_assert(world_check(world));
        world_repair(world);
        cr_assert_eq(world_survive(world), 0);

        g_autoptr(GByteArray) after = world_read(world, STORE "/data/0000000001.log");
        cr_assert(slice_equal(slice_of_array(before), slice_of_array(after)));
        g_autofree char *name =
            g_strdup_printf("/manifest.0.%08x", checksum32(slice_of_array(manifest), 0));
        require_kept(world, name, manifest);

        g_auto(Options) options;
        StoreConfig config = world_config(world, &options, FALSE);
        cr_assert(store_destroy(STORE, &config, NULL));
        cr_assert_null(disk_list(&config.env.disk, STORE, NULL));
    }
}

Test(damage, both_manifests_and_a_record)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    harm_head(world, locate(world, "rewritten").position);
    harm_file(world, STORE "/manifest.0", HARM_REMOVE, 0, 0);
    harm_file(world, STORE "/manifest.1", HARM_REMOVE, 0, 0);
    world_repair(world);
    cr_assert_eq(world_verify(world), 1);
}

Test(damage, index_alone)
{
    static const char *const paths[] = {STORE "/index/checkpoint", STORE "/index/segment.1"};
    for (guint i = 0; i < 2 * HARMS; i++) {
        g_autoptr(World) world = world_new(STOP_CLEANLY);
        harm_file(world, paths[i % 2], i / 2, i % 2 ? 256 + 4 : 26, 8);
        cr_assert_not(world_check(world));
        REQUIRE_SAID(world, "note: the index will be rebuilt");
        cr_assert_eq(world_survive(world), 0);
        g_string_assign(world->said, "\n");
        world_check(world);
        cr_assert_str_eq(world->said->str, "\n");
    }
}

Test(damage, newer_format_in_any_file)
{
    static const char *const names[] = {
        "manifest.0",          "manifest.1",           "reserve",          "index/segment.1",
        "data/0000000002.log", "data/0000000002.keys", "index/checkpoint",
    };
    for (guint i = 0; i < 2 * G_N_ELEMENTS(names); i++) {
        g_autoptr(World) world = world_new(STOP_CLEANLY);
        g_autofree char *path = g_build_filename(STORE, names[i / 2], NULL);
        if (i % 2 && !g_str_has_suffix(path, "checkpoint"))
            harm_checkpoint(world);
        g_autoptr(GByteArray) bytes = world_read(world, path);
        encode_fixed(bytes->data + 8, FORMAT_VERSION + 1, 4);
        encode_fixed(bytes->data + 20, checksum32(slice_of(bytes->data, 20), 0), 4);
        world_write(world, path, slice_of_array(bytes));

        sim_disk_observe(world->disk, forbid_changes, world);
        g_autoptr(GError) opening = NULL;
        g_autoptr(GError) repairing = NULL;
        Findings findings;
        cr_assert_null(world_try_open(world, FALSE, &opening), "%s", path);
        cr_assert_not(world_try_check(world, TRUE, &findings, &repairing));
        cr_assert(error_is(opening, ERROR_TOO_NEW) && error_is(repairing, ERROR_TOO_NEW));
        cr_assert(strstr(opening->message, path));
    }
}
