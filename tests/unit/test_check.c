/* States that pass every checksum and are wrong all the same, made by changing keys. */
#include "damage_model.h"
#include "store/store_private.h"

typedef struct {
    World *world;
    Store *store;
    StoreEntry entry;
    Attributes attributes;
} Tampering;

static Tampering tamper(World *world)
{
    g_auto(Options) options;
    StoreConfig config = world_config(world, &options, FALSE);
    return (Tampering){.world = world, .store = store_open(STORE, &config, NULL)};
}

static void delete_key(Tampering *tampering, Key key)
{
    gboolean existed;
    cr_assert(store_delete(tampering->store, key_slice(&key), &existed, NULL) && existed);
}

static Located load(Tampering *tampering, const char *path)
{
    Located found = locate_in(tampering->store, path);
    cr_assert(
        store_load(tampering->store, key_slice(&found.key), STORE_VALUE, &tampering->entry, NULL));
    cr_assert(attributes_decode(tampering->entry.meta, &tampering->attributes));
    return found;
}

/* Logs what was loaded, under `key`. */
static void put_loaded(Tampering *tampering, Key key)
{
    g_autoptr(GByteArray) meta = g_byte_array_new();
    attributes_encode(&tampering->attributes, meta);
    Put put = {key_slice(&key), slice_of_array(meta), tampering->entry.value,
               .hint = tampering->entry.info.hint};
    cr_assert(store_write(tampering->store, &put, NULL));
}

static Key entry_key(guint64 parent, const char *name)
{
    Key key;
    key_of_entry(&key, parent, name);
    return key;
}

static Key chunk_key(guint64 content_id, guint64 number)
{
    Key key;
    key_of_chunk(&key, content_id, number);
    return key;
}

static void put_chunk(Tampering *tampering, Key key, Slice value)
{
    Put put = {key_slice(&key), .value = value, .hint = hint_of_chunk(value.length)};
    cr_assert(store_write(tampering->store, &put, NULL));
}

static void put_marker(Tampering *tampering, Cleanup cleanup)
{
    Key key;
    key_of_cleanup(&key, &cleanup);
    cr_assert(
        store_write(tampering->store, &(Put){key_slice(&key), .hint = {1, {HINT_CLEANUP}}}, NULL));
}

static void end_tampering(Tampering *tampering)
{
    store_entry_clear(&tampering->entry);
    attributes_clear(&tampering->attributes);
    cr_assert(store_close(tampering->store, NULL));
}

static void find_and_repair(Tampering *tampering, const char *finding)
{
    World *world = tampering->world;
    end_tampering(tampering);
    cr_assert(world_check(world));
    REQUIRE(world, strstr(world->said->str, finding), "no \"%s\"", finding);
    world_repair(world);
}

static void require_found(World *world, const char *old_path, guint64 ino, const char *suffix)
{
    g_autofree char *path = g_strdup_printf("lost+found/%" G_GUINT64_FORMAT "%s", ino, suffix);
    Fs *fs = world_open(world, TRUE);
    REQUIRE(world, !world_read_file(world, fs, path, g_hash_table_lookup(world->files, old_path)),
            "cannot read %s", path);
    world_close(world, fs);
}

Test(check, entries_of_no_directory)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    Located outer = load(&tampering, "outer");
    delete_key(&tampering, outer.key);
    find_and_repair(&tampering, "it has entries, but its record is missing");
    require_found(world, "outer/inner/leaf", outer.ino, "/inner/leaf");
}

Test(check, root_without_a_record)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    delete_key(&tampering, load(&tampering, "").key);
    find_and_repair(&tampering, "its record is missing");
    cr_assert_eq(world_verify(world), 0);
}

Test(check, file_with_no_name)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    Located file = load(&tampering, "large alias");
    delete_key(&tampering, file.entry_key);
    delete_key(&tampering, locate_in(tampering.store, "outer/large").entry_key);
    find_and_repair(&tampering, "the file has no name");
    require_found(world, "outer/large", file.ino, "");
}

Test(check, names_of_no_file)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    delete_key(&tampering, load(&tampering, "alias").key);
    find_and_repair(&tampering, "outer/linked: the record of the file is missing");
    g_hash_table_remove(world->spared, "alias");
    g_hash_table_remove(world->spared, "outer/linked");
    cr_assert_eq(world_verify(world), 2);
}

Test(check, wrong_link_count)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    Located file = load(&tampering, "alias");
    tampering.attributes.links = 1;
    put_loaded(&tampering, file.key);
    find_and_repair(&tampering, "alias: its count of names is 1, and it has 2");
    cr_assert_eq(world_verify(world), 0);
}

Test(check, wrong_subdirectory_count)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    Located outer = load(&tampering, "outer");
    tampering.attributes.subdirectories = 7;
    put_loaded(&tampering, outer.key);
    find_and_repair(&tampering, "outer: its count of subdirectories is 7, and it has 1");
    cr_assert_eq(world_verify(world), 0);
}

Test(check, chunk_gone_without_a_trace)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    delete_key(&tampering, chunk_key(load(&tampering, "large").content_id, 1));
    find_and_repair(&tampering, "large: it should have 98 blocks, and has 66");
    g_hash_table_remove(world->spared, "large");
    cr_assert_eq(world_verify(world), 1);
}

Test(check, content_past_the_size)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    Located file = load(&tampering, "large");
    tampering.attributes.size = FS_CHUNK_SIZE;
    put_loaded(&tampering, file.key);
    find_and_repair(&tampering, "large: it has content past its size");
    require_found(world, "large", file.ino, "-large");
}

Test(check, chunks_of_no_file_when_the_name_lost_and_found_is_taken)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Fs *fs = world_open(world, FALSE);
    world_link(world, fs, "rewritten", "lost+found");
    world_close(world, fs);
    Tampering tampering = tamper(world);
    put_chunk(&tampering, chunk_key(store_unique_id(tampering.store), 2), slice_of_string("stray"));
    find_and_repair(&tampering, "belong to no file");
    REQUIRE_SAID(world, "repaired: lost+found.1/");
    cr_assert_eq(world_verify(world), 0);
}

/* As a crash leaves a file that was overwritten and extended while it was being replaced. */
static guint64 leave_cleanups(Tampering *tampering)
{
    guint64 content_id = load(tampering, "large").content_id;
    guint64 undo_id = store_unique_id(tampering->store);
    guint64 abandoned_id = store_unique_id(tampering->store);
    const guint8 *bytes =
        g_bytes_get_data(g_hash_table_lookup(tampering->world->files, "large"), NULL);
    put_marker(tampering, (Cleanup){content_id, chunks_of(LARGE_BYTES), CHUNK_END, undo_id});
    put_chunk(tampering, chunk_key(undo_id, 0), slice_of(bytes, FS_CHUNK_SIZE));
    put_chunk(tampering, chunk_key(content_id, 0), slice_of_string("not yet"));
    put_chunk(tampering, chunk_key(content_id, 9), slice_of_string("not yet"));
    put_marker(tampering, (Cleanup){.content_id = abandoned_id, .to = CHUNK_END});
    put_chunk(tampering, chunk_key(abandoned_id, 0), slice_of_string("abandoned"));
    return undo_id;
}

Test(check, cleanups_that_are_owed_are_no_damage)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    leave_cleanups(&tampering);
    end_tampering(&tampering);
    REQUIRE(world, !world_check(world), "damage");
    cr_assert_eq(world_verify(world), 0);
}

Test(check, damaged_undo_copy)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    LogPosition copy = locate_chunk_in(tampering.store, leave_cleanups(&tampering), 0);
    end_tampering(&tampering);
    harm_value(world, copy);
    g_hash_table_remove(world->spared, "large");
    cr_assert_eq(world_survive(world), 1);
    world_close(world, world_open(world, FALSE));
    REQUIRE(world, !world_check(world), "damage once the cleanups are done");
}

Test(check, marker_that_would_delete_a_file)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    put_marker(&tampering,
               (Cleanup){.content_id = load(&tampering, "large").content_id, .to = CHUNK_END});
    find_and_repair(&tampering, "large: its content is marked to be deleted");
    cr_assert_eq(world_verify(world), 0);
}

Test(check, name_from_before_a_rename)
{
    for (guint i = 0; i < 2; i++) {
        g_autoptr(World) world = world_new(STOP_CLEANLY);
        Tampering tampering = tamper(world);
        load(&tampering, i ? "large" : "outer");
        tampering.attributes.ctime.tv_sec--;
        put_loaded(&tampering, entry_key(FS_ROOT, i ? "a" : "z"));
        find_and_repair(&tampering, "an earlier name of");
        cr_assert_eq(world_verify(world), 0);
    }
}

Test(check, directory_within_itself)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    Located outer = load(&tampering, "outer");
    put_loaded(&tampering, entry_key(locate_in(tampering.store, "outer/inner").ino, "outer"));
    delete_key(&tampering, outer.key);
    find_and_repair(&tampering, "the directory lies within itself");
    Findings findings;
    cr_assert(world_try_check(world, FALSE, &findings, NULL));
    cr_assert_eq(findings.files, g_hash_table_size(world->files));
    REQUIRE_SAID(world, "repaired: lost+found/");
}

Test(check, wrong_file_stats)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    file_stats_mark_dead(tampering.store->file_stats, load(&tampering, "rewritten").position);
    find_and_repair(&tampering, "FileStats give log file");
}

Test(check, index_that_disagrees_with_the_log)
{
    g_autoptr(World) world = world_new(STOP_CLEANLY);
    Tampering tampering = tamper(world);
    Located file = load(&tampering, "rewritten");
    tampering.entry.info.tombstone = TRUE;
    index_put(tampering.store->index, key_slice(&file.key), &tampering.entry.info);
    find_and_repair(&tampering, "the index does not match the log");
    cr_assert_eq(world_verify(world), 0);
}
