/* A small store on the simulated disk, what it should hold, and ways to damage and judge it. */
#pragma once

#include <criterion/criterion.h>

#include "base/error.h"
#include "fs/attributes.h"
#include "fs/check.h"
#include "fs/keys.h"
#include "fs/path.h"
#include "log/layout.h"
#include "support/sim_disk.h"

#define STORE "/store"
#define OPTIONS "max_file_size=8K,node_size=256,compress=none"

enum {
    LARGE_BYTES = 3 * FS_CHUNK_SIZE + 1000,
    SMALL_FILES = 24
};

typedef struct {
    SimDisk *disk;
    GHashTable *files;  /* path -> GBytes */
    GHashTable *spared; /* the set of paths that the damage has not touched */
    GString *said;      /* every finding so far, as "kind: line" */
    char *story;        /* for the message of a failure */
} World;

#define REQUIRE(world, condition, ...)                                                             \
    do {                                                                                           \
        if (!(condition))                                                                          \
            cr_assert_fail("%s\n%s\n%s", (world)->story, g_strdup_printf(__VA_ARGS__),             \
                           (world)->said->str);                                                    \
    } while (0)

static inline void world_free(World *world)
{
    sim_disk_free(world->disk);
    g_hash_table_unref(world->files);
    g_hash_table_unref(world->spared);
    g_string_free(world->said, TRUE);
    g_free(world->story);
    g_free(world);
}

G_DEFINE_AUTOPTR_CLEANUP_FUNC(World, world_free)

static inline void world_tell(World *world, const char *event)
{
    g_autofree char *before = world->story;
    world->story = g_strconcat(before, "; ", event, NULL);
}

static inline World *world_after(const World *world, SimCrash crash, guint32 seed)
{
    World *copy = g_new(World, 1);
    *copy = (World){
        sim_disk_crash(world->disk, crash, seed),
        g_hash_table_ref(world->files),
        g_hash_table_new(g_str_hash, g_str_equal),
        g_string_new(world->said->str),
        g_strdup(world->story),
    };
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, world->spared);
    for (void *path; g_hash_table_iter_next(&iterator, &path, NULL);)
        g_hash_table_add(copy->spared, path);
    return copy;
}

static inline World *world_copy(const World *world)
{
    return world_after(world, SIM_KILL, 0);
}

static inline StoreConfig world_config(World *world, Options *options, gboolean read_only)
{
    options_init(options);
    cr_assert(options_parse(options, OPTIONS, NULL));
    options->read_only = read_only;
    return (StoreConfig){.env = sim_disk_env(world->disk), .options = options, .create = TRUE};
}

static inline Fs *world_try_open(World *world, gboolean read_only, GError **error)
{
    g_auto(Options) options;
    StoreConfig config = world_config(world, &options, read_only);
    return fs_open(STORE, &config, error);
}

static inline Fs *world_open(World *world, gboolean read_only)
{
    GError *error = NULL;
    Fs *fs = world_try_open(world, read_only, &error);
    REQUIRE(world, fs, "open: %s", error->message);
    return fs;
}

static inline void world_close(World *world, Fs *fs)
{
    GError *error = NULL;
    REQUIRE(world, fs_close(fs, &error), "close: %s", error->message);
}

static inline void world_apply(World *world, Fs *fs, FsStep step)
{
    GError *error = NULL;
    sim_disk_advance_ms(world->disk, 20);
    REQUIRE(world, fs_apply(fs, &step, 1, &error), "%s: %s", step.path, error->message);
}

static inline void world_put(World *world, Fs *fs, const char *path, gsize length, GRand *random)
{
    guint8 *value = g_malloc(length);
    for (gsize i = 0; i < length; i++)
        value[i] = (guint8)g_rand_int_range(random, 1, 256);
    world_apply(world, fs, (FsStep){FS_STEP_PUT, path, .value = slice_of(value, length)});
    g_hash_table_insert(world->files, g_strdup(path), g_bytes_new_take(value, length));
}

static inline void world_link(World *world, Fs *fs, const char *from, const char *to)
{
    g_autoptr(FsPath) path = fs_resolve(fs, from, NULL);
    world_apply(world, fs, (FsStep){FS_STEP_PUT, to, .ino = fs_path_stat(path)->st.st_ino});
    g_hash_table_insert(world->files, g_strdup(to),
                        g_bytes_ref(g_hash_table_lookup(world->files, from)));
}

static inline void world_remove(World *world, Fs *fs, const char *path)
{
    world_apply(world, fs, (FsStep){.kind = FS_STEP_REMOVE, .path = path});
    g_hash_table_remove(world->files, path);
}

/* The older records of "rewritten", "deleted" and every second "small/N" lie in earlier log files
 * than their newest. */
static inline void world_fill(World *world, Fs *fs)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    world_put(world, fs, "rewritten", 300, random);
    world_put(world, fs, "deleted", 300, random);
    for (guint i = 0; i < SMALL_FILES; i++) {
        g_autofree char *path = g_strdup_printf("small/%u", i);
        world_put(world, fs, path, (gsize)i * 30, random);
    }
    world_put(world, fs, "large", LARGE_BYTES, random);
    world_put(world, fs, "outer/inner/leaf", 100, random);
    world_put(world, fs, "outer/linked", 100, random);
    world_link(world, fs, "outer/linked", "alias");
    world_put(world, fs, "outer/large", FS_CHUNK_SIZE + 10, random);
    world_link(world, fs, "outer/large", "large alias");
    world_put(world, fs, "rewritten", 200, random);
    world_remove(world, fs, "deleted");
    for (guint i = 0; i < SMALL_FILES; i += 2) {
        g_autofree char *path = g_strdup_printf("small/%u", i);
        if (i % 4)
            world_remove(world, fs, path);
        else
            world_put(world, fs, path, 150, random);
        cr_assert(store_sync(fs_store(fs), NULL));
    }
}

typedef enum {
    STOP_CLEANLY,
    STOP_BY_KILL
} Stop;

static inline World *world_new(Stop stop)
{
    g_autoptr(World) world = g_new(World, 1);
    *world = (World){
        sim_disk_new(0),
        g_hash_table_new_full(g_str_hash, g_str_equal, g_free, (GDestroyNotify)g_bytes_unref),
        g_hash_table_new(g_str_hash, g_str_equal),
        g_string_new("\n"),
        g_strdup(stop == STOP_CLEANLY ? "closed" : "killed"),
    };
    Fs *fs = world_open(world, FALSE);
    world_fill(world, fs);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, world->files);
    for (void *path; g_hash_table_iter_next(&iterator, &path, NULL);)
        g_hash_table_add(world->spared, path);
    World *killed = stop == STOP_BY_KILL ? world_copy(world) : NULL;
    world_close(world, fs);
    return killed ? killed : g_steal_pointer(&world);
}

/* Finding records */

typedef struct {
    Key entry_key;
    Key key; /* of the record */
    guint64 ino;
    guint64 content_id;
    LogPosition position;
} Located;

/* It finds a deleted file's tombstone too. */
static inline Located locate_in(Store *store, const char *path)
{
    g_auto(GStrv) names = g_strsplit(path, "/", 0);
    g_auto(StoreEntry) entry = {0};
    Located found = {.ino = FS_ROOT};
    EntryHint hint = {.linked = TRUE};
    for (char **name = names; *name; name++) {
        key_of_entry(&found.entry_key, found.ino, *name);
        cr_assert(store_load(store, key_slice(&found.entry_key), STORE_KEY_ONLY, &entry, NULL));
        hint = hint_parse_file(&entry.info.hint);
        found.ino = hint.ino;
    }
    found.key = found.entry_key;
    if (hint.linked)
        key_of_inode(&found.key, found.ino);
    g_auto(Attributes) attributes = {0};
    if (store_load(store, key_slice(&found.key), STORE_META, &entry, NULL) &&
        attributes_decode(entry.meta, &attributes))
        found.content_id = attributes.content_id;
    found.position = entry.info.position;
    return found;
}

static inline Located locate(World *world, const char *path)
{
    Fs *fs = world_open(world, TRUE);
    Located found = locate_in(fs_store(fs), path);
    world_close(world, fs);
    return found;
}

/* File 0 if there is no such chunk. */
static inline LogPosition locate_chunk_in(Store *store, guint64 content_id, guint64 number)
{
    Key key;
    key_of_chunk(&key, content_id, number);
    StoreEntry entry = {0};
    cr_assert(store_load(store, key_slice(&key), STORE_KEY_ONLY, &entry, NULL));
    return entry.found ? entry.info.position : (LogPosition){0};
}

static inline LogPosition locate_chunk(World *world, const char *path, guint64 number)
{
    Fs *fs = world_open(world, TRUE);
    Store *store = fs_store(fs);
    LogPosition position = locate_chunk_in(store, locate_in(store, path).content_id, number);
    world_close(world, fs);
    return position;
}

static inline gboolean overlaps(LogPosition left, LogPosition right)
{
    return left.file == right.file && left.offset < (guint64)right.offset + right.length &&
           right.offset < (guint64)left.offset + left.length;
}

/* Notes which files have a record in a part of the log that is about to be damaged. */
static inline void world_expose(World *world, Store *store, LogPosition range)
{
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, world->spared);
    for (void *path; g_hash_table_iter_next(&iterator, &path, NULL);) {
        Located found = locate_in(store, path);
        gboolean hit = overlaps(found.position, range);
        for (guint64 number = 0; found.content_id && number < chunks_of(LARGE_BYTES); number++)
            hit |= overlaps(locate_chunk_in(store, found.content_id, number), range);
        if (hit)
            g_hash_table_iter_remove(&iterator);
    }
}

/* Damage */

typedef enum {
    HARM_FLIP,
    HARM_ZERO,
    HARM_TRUNCATE,
    HARM_REMOVE,
    HARMS
} Harm;

/* NULL if the file is missing. */
static inline GByteArray *world_read(World *world, const char *path)
{
    Env env = sim_disk_env(world->disk);
    g_autoptr(DiskFile) file = disk_open(&env.disk, path, DISK_READ, NULL);
    return file ? disk_read_all(file, G_MAXINT32, NULL) : NULL;
}

/* Durably. */
static inline void world_write(World *world, const char *path, Slice bytes)
{
    Env env = sim_disk_env(world->disk);
    g_autoptr(DiskFile) file = disk_open(&env.disk, path, DISK_CREATE, NULL);
    cr_assert(disk_write(file, bytes, 0, NULL) && disk_truncate(file, bytes.length, NULL) &&
              disk_sync(file, NULL));
}

/* Returns whether that changed anything. */
static inline gboolean harm_file(World *world, const char *path, Harm harm, guint32 offset,
                                 guint32 length)
{
    static const char *const verbs[HARMS] = {"flip", "zero", "truncate", "remove"};
    g_autofree char *event = g_strdup_printf("%s %s at %u", verbs[harm], path, offset);
    world_tell(world, event);
    if (harm == HARM_REMOVE) {
        Env env = sim_disk_env(world->disk);
        g_autofree char *directory = g_path_get_dirname(path);
        cr_assert(disk_remove(&env.disk, path, NULL));
        cr_assert(disk_sync_directory(&env.disk, directory, NULL));
        return TRUE;
    }
    g_autoptr(GByteArray) bytes = world_read(world, path);
    cr_assert(bytes && offset < bytes->len, "%s", event);
    gboolean changed = harm != HARM_ZERO;
    if (harm == HARM_FLIP)
        bytes->data[offset] ^= (guint8)(1 << offset % 8);
    for (guint at = offset; harm == HARM_ZERO && at < MIN(bytes->len, offset + length); at++) {
        changed |= bytes->data[at] != 0;
        bytes->data[at] = 0;
    }
    world_write(world, path, slice_of(bytes->data, harm == HARM_TRUNCATE ? offset : bytes->len));
    return changed;
}

static inline void harm_summary(World *world, guint32 file, Harm harm, guint32 offset)
{
    g_autofree char *path = layout_log_path(STORE, file, LOG_PART_SUMMARY);
    harm_file(world, path, harm, offset, 1);
}

static inline void harm_log(World *world, Harm harm, LogPosition range)
{
    Fs *fs = world_open(world, TRUE);
    world_expose(world, fs_store(fs), range);
    world_close(world, fs);
    g_autofree char *path = layout_log_path(STORE, range.file, LOG_PART_RECORDS);
    harm_file(world, path, harm, range.offset, range.length);
}

static inline void harm_head(World *world, LogPosition record)
{
    harm_log(world, HARM_FLIP, (LogPosition){record.file, record.offset, 1});
}

static inline void harm_value(World *world, LogPosition record)
{
    harm_log(world, HARM_FLIP, (LogPosition){record.file, record.offset + record.length - 1, 1});
}

/* Removes a log file with its summary. */
static inline void harm_both_parts(World *world, guint32 file)
{
    harm_log(world, HARM_REMOVE, (LogPosition){file, 0, G_MAXUINT32});
    harm_summary(world, file, HARM_REMOVE, 0);
}

static inline void harm_checkpoint(World *world)
{
    harm_file(world, STORE "/index/checkpoint", HARM_REMOVE, 0, 0);
}

/* Judging */

static inline void world_hear(void *data, FindingKind kind, const char *line)
{
    static const char *const labels[FINDING_KINDS] = {"note", "damaged", "repaired", "lost"};
    g_string_append_printf(((World *)data)->said, "%s: %s\n", labels[kind], line);
}

/* `format` is what a finding starts with. */
static inline gboolean G_GNUC_PRINTF(2, 3) world_said(World *world, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *start = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *line = g_strconcat("\n", start, NULL);
    return strstr(world->said->str, line) != NULL;
}

#define REQUIRE_SAID(world, ...) REQUIRE(world, world_said(world, __VA_ARGS__), __VA_ARGS__)

static inline gboolean world_try_check(World *world, gboolean repair, Findings *findings,
                                       GError **error)
{
    g_auto(Options) options;
    StoreConfig config = world_config(world, &options, FALSE);
    config.create = FALSE;
    *findings = (Findings){.hear = world_hear, .data = world};
    return fs_check(STORE, &config, repair, findings, error);
}

/* The lock file is opened so that it would be made, and scratch files are named as their
 * directory. */
static inline void forbid_changes(void *world, SimCall call, const char *path)
{
    gboolean is_in_store = g_str_has_prefix(path, STORE "/") && !g_str_has_suffix(path, "/lock");
    REQUIRE((World *)world, !(call & SIM_CHANGES) || !is_in_store, "%s of %s", sim_call_name(call),
            path);
}

/* Returns whether it found damage. */
static inline gboolean world_check(World *world)
{
    Findings findings;
    GError *error = NULL;
    sim_disk_observe(world->disk, forbid_changes, world);
    REQUIRE(world, world_try_check(world, FALSE, &findings, &error), "check: %s", error->message);
    sim_disk_observe(world->disk, NULL, NULL);
    return findings.counts[FINDING_DAMAGE] > 0;
}

/* The result must be sound, and durable. */
static inline void world_repair(World *world)
{
    Findings findings;
    GError *error = NULL;
    world_tell(world, "repair");
    REQUIRE(world, world_try_check(world, TRUE, &findings, &error), "repair: %s", error->message);
    REQUIRE(world, !world_check(world), "there is damage after a repair");
}

/* 0 if the file has the bytes that it should; else the error that reading it gives. */
static inline int world_read_file(World *world, Fs *fs, const char *path, GBytes *expected)
{
    g_autofree guint8 *value = NULL;
    gsize length;
    g_autoptr(GError) error = NULL;
    if (!fs_get(fs, path, G_MAXSIZE, &value, &length, &error))
        return error->code;
    g_autoptr(GBytes) found = g_bytes_new_static(value, length);
    REQUIRE(world, expected && g_bytes_equal(found, expected), "%s has wrong bytes", path);
    return 0;
}

/* Promise 5. Each file is right; or the damage touched it, and it says so or was listed as lost. No
 * other file exists. Returns how many are not right. */
static inline guint world_verify_open(World *world, Fs *fs)
{
    guint unreadable = 0;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, world->files);
    for (void *path, *bytes; g_hash_table_iter_next(&iterator, &path, &bytes);) {
        int code = world_read_file(world, fs, path, bytes);
        unreadable += code != 0;
        REQUIRE(world, code == 0 || !g_hash_table_contains(world->spared, path),
                "%s was not touched, and gives error %d", (char *)path, code);
        REQUIRE(world,
                code == 0 || code == ERROR_DAMAGED ||
                    (code == ENOENT && world_said(world, "lost: %s: ", (char *)path)),
                "%s gives error %d", (char *)path, code);
    }
    g_autoptr(FsWalk) walk = fs_walk(fs, "", NULL);
    for (const FsWalkEntry *entry;;) {
        REQUIRE(world, fs_walk_next(walk, &entry, NULL), "the walk failed");
        if (!entry)
            return unreadable;
        REQUIRE(world,
                S_ISDIR(entry->entry.type) || g_str_has_prefix(entry->path, "lost+found") ||
                    g_hash_table_contains(world->files, entry->path),
                "%s is back", entry->path);
    }
}

static inline guint world_verify(World *world)
{
    Fs *fs = world_open(world, TRUE);
    guint unreadable = world_verify_open(world, fs);
    world_close(world, fs);
    return unreadable;
}

/* Overwrites every file that the damage spared, with the same bytes, and then compacts: so every
 * log file that holds one is rewritten. */
static inline void world_churn(World *world, Fs *fs)
{
    world_tell(world, "compact");
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, world->spared);
    for (void *path; g_hash_table_iter_next(&iterator, &path, NULL);) {
        gsize length;
        const void *value = g_bytes_get_data(g_hash_table_lookup(world->files, path), &length);
        world_apply(world, fs, (FsStep){FS_STEP_PUT, path, .value = slice_of(value, length)});
    }
    GError *error = NULL;
    REQUIRE(world, fs_settle(fs, &error) && store_compact(fs_store(fs), &error), "compact: %s",
            error->message);
}

/* All that must hold after damage that leaves every key known. Leaves `world` repaired, and returns
 * how many files were lost. */
static inline guint world_survive(World *world)
{
    world_check(world);
    guint unreadable = world_verify(world);

    g_autoptr(World) used = world_copy(world);
    Fs *fs = world_open(used, FALSE);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, world->files);
    for (void *path, *bytes; g_hash_table_iter_next(&iterator, &path, &bytes);)
        REQUIRE(world,
                !world_read_file(used, fs, path, bytes) ||
                    world_said(world, "damaged: %s: ", (char *)path),
                "the check does not name %s", (char *)path);
    world_churn(used, fs);
    REQUIRE(used, world_verify_open(used, fs) == unreadable, "compaction changed what can be read");
    world_close(used, fs);
    harm_checkpoint(used);
    REQUIRE(used, world_verify(used) == unreadable, "a rebuild changed what can be read");
    world_repair(used);
    REQUIRE(used, world_verify(used) == unreadable, "a repair changed what can be read");

    world_repair(world);
    REQUIRE(world, world_verify(world) == unreadable, "a repair changed what can be read");
    return unreadable;
}
