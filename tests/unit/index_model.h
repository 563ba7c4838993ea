/* An Index on a simulated disk, beside a model of the log that it stands for. */
#pragma once

#include <criterion/criterion.h>
#include <stdio.h>

#include "base/error.h"
#include "index/index_builder.h"
#include "support/sim_disk.h"

#define INDEX_DIRECTORY "/index"

enum {
    LOG_FILES = 300
};

/* SIFS_TEST_SEED replays a run. */
static inline guint32 announce_seed(void)
{
    const char *given = g_getenv("SIFS_TEST_SEED");
    guint32 seed = given ? (guint32)g_ascii_strtoull(given, NULL, 10) : 1;
    fprintf(stderr, "%s: SIFS_TEST_SEED=%u\n", criterion_current_test->name, seed);
    return seed;
}

static inline guint scaled(guint count)
{
    const char *scale = g_getenv("SIFS_TEST_SCALE");
    return (guint)(count * (scale ? g_ascii_strtod(scale, NULL) : 1)) + 1;
}

typedef struct {
    guint64 sequence;
    RecordInfo info;
} Logged;

typedef struct {
    GBytes *bytes;
    GArray *records; /* Logged, oldest first: those of the key that the log holds */
} ModelKey;

typedef struct {
    SimDisk *disk;
    Env env;
    IndexConfig config;
    Index *index;
    GRand *random;
    GPtrArray *keys; /* ModelKey, in order */
    guint64 sequence;
    guint32 offset;
    guint64 logged_bytes[LOG_FILES + 1];
} Model;

/* Criterion's checks are slow even when they pass, so the inner loops use GLib's. */

static inline Slice key_slice(const ModelKey *key)
{
    return slice_of(g_bytes_get_data(key->bytes, NULL), g_bytes_get_size(key->bytes));
}

static inline ModelKey *key_at(const Model *model, guint number)
{
    return model->keys->pdata[number];
}

static inline guint pick(Model *model, guint below)
{
    return (guint)g_rand_int_range(model->random, 0, (gint32)below);
}

static inline void model_key_free(void *data)
{
    ModelKey *key = data;
    g_bytes_unref(key->bytes);
    g_array_unref(key->records);
    g_free(key);
}

static inline int compare_model_keys(const void *left, const void *right)
{
    return slice_compare(key_slice(*(ModelKey *const *)left), key_slice(*(ModelKey *const *)right));
}

static inline void model_add_key(Model *model, Slice bytes)
{
    ModelKey *key = g_new(ModelKey, 1);
    *key = (ModelKey){g_bytes_new(bytes.data, bytes.length),
                      g_array_new(FALSE, FALSE, sizeof(Logged))};
    g_ptr_array_add(model->keys, key);
}

static inline void model_add_file_names(Model *model, guint count)
{
    for (guint i = 0; i < count; i++) {
        char name[32];
        g_snprintf(name, sizeof name, "d%cfile%06u", 1 + i / 10000, i);
        model_add_key(model, slice_of_string(name));
    }
}

/* Keys of awkward bytes, many a prefix of another. One in `long_share` starts with a long run. */
static inline void model_add_random_keys(Model *model, guint count, guint long_share, guint longest)
{
    static const guint8 ALPHABET[] = {0, 1, 'a', 0xff};
    g_autofree guint8 *bytes = g_malloc(KEY_MAX_LENGTH + 16);
    for (guint i = 0; i < count; i++) {
        guint length = 0;
        if (pick(model, long_share) == 0) {
            length = pick(model, 2) ? longest - 8 : pick(model, longest);
            memset(bytes, 'a' + (int)pick(model, 6), length);
        }
        for (guint tail = pick(model, 17); tail > 0; tail--)
            bytes[length++] = ALPHABET[pick(model, sizeof ALPHABET)];
        model_add_key(model, slice_of(bytes, MIN(length, KEY_MAX_LENGTH)));
    }
    g_ptr_array_sort(model->keys, compare_model_keys);
    for (guint i = model->keys->len; i-- > 1;) {
        if (slice_equal(key_slice(key_at(model, i)), key_slice(key_at(model, i - 1))))
            g_ptr_array_remove_index(model->keys, i);
    }
}

static inline const Logged *newest_of(const ModelKey *key)
{
    return key->records->len ? &g_array_index(key->records, Logged, key->records->len - 1) : NULL;
}

static inline guint32 values_of(const ModelKey *key)
{
    guint32 values = 0;
    for (guint i = 0; i < key->records->len; i++)
        values += !g_array_index(key->records, Logged, i).info.tombstone;
    return values;
}

static inline gboolean is_present(const ModelKey *key)
{
    return newest_of(key) && !newest_of(key)->info.tombstone;
}

/* Builds the index afresh from the model's log, given in no order. */
static inline Index *model_build(Model *model, GError **error)
{
    g_clear_pointer(&model->index, index_free);
    file_stats_clear(model->config.file_stats);
    for (guint32 file = 1; file <= LOG_FILES; file++) {
        model->logged_bytes[file] = 0;
        file_stats_add(model->config.file_stats, (FileUsage){.file = file});
    }
    g_autoptr(IndexBuilder) builder = index_builder_new(&model->config, error);
    if (!builder)
        return NULL;
    enum {
        PASSES = 7
    };
    for (guint pass = 0; pass < PASSES; pass++) {
        for (guint i = model->keys->len; i-- > 0;) {
            const ModelKey *key = key_at(model, i);
            for (guint r = 0; r < key->records->len; r++) {
                const Logged *record = &g_array_index(key->records, Logged, r);
                if (record->info.position.length % PASSES != pass)
                    continue;
                index_builder_add(builder, key_slice(key), record->sequence, &record->info);
                model->logged_bytes[record->info.position.file] += record->info.position.length;
            }
        }
    }
    return model->index = index_builder_finish(builder, error);
}

static inline void model_rebuild(Model *model)
{
    g_autoptr(GError) error = NULL;
    model_build(model, &error);
    g_assert_no_error(error);
}

/* `shape` gives the four numbers of the configuration. */
static inline Model *model_new(IndexConfig shape, gboolean threads, guint32 seed)
{
    Model *model = g_new0(Model, 1);
    model->disk = sim_disk_new(seed);
    model->env = sim_disk_env(model->disk);
    model->env.manual = !threads;
    model->config = shape;
    model->config.env = &model->env;
    model->config.file_stats = file_stats_new();
    model->config.directory = INDEX_DIRECTORY;
    model->random = g_rand_new_with_seed(seed);
    model->keys = g_ptr_array_new_with_free_func(model_key_free);
    g_assert_true(disk_make_directory(&model->env.disk, INDEX_DIRECTORY, NULL));
    model_rebuild(model);
    return model;
}

static inline void model_free(Model *model)
{
    g_clear_pointer(&model->index, index_free);
    file_stats_free(model->config.file_stats);
    g_ptr_array_unref(model->keys);
    g_rand_free(model->random);
    sim_disk_free(model->disk);
    g_free(model);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Model, model_free)

static inline LogPosition model_append(Model *model, guint32 length)
{
    LogPosition position = {1 + pick(model, LOG_FILES), ++model->offset, length};
    model->logged_bytes[position.file] += length;
    return position;
}

static inline void model_put(Model *model, ModelKey *key, gboolean tombstone)
{
    Logged record = {++model->sequence,
                     {model_append(model, 20 + pick(model, 300)), .tombstone = tombstone}};
    if (!tombstone) {
        record.info.expires_ms = pick(model, 16) ? 0 : G_MAXINT64 - pick(model, 1000);
        record.info.hint.length = (guint8)(pick(model, 8) ? 5 : pick(model, HINT_MAX_LENGTH + 1));
        for (guint i = 0; i < record.info.hint.length; i++)
            record.info.hint.bytes[i] = (guint8)pick(model, 256);
    }
    g_array_append_val(key->records, record);
    index_put(model->index, key_slice(key), &record.info);
}

/* Copies a record, live or not, as a Compactor that races with writers does. */
static inline void model_move(Model *model, ModelKey *key)
{
    if (key->records->len == 0)
        return;
    guint back = pick(model, MIN(2, key->records->len));
    LogPosition *position =
        &g_array_index(key->records, Logged, key->records->len - 1 - back).info.position;
    LogPosition copy = model_append(model, position->length);
    index_move(model->index, key_slice(key), *position, copy);
    *position = copy;
}

/* Takes the oldest record out of the log, unless it is live. */
static inline gboolean model_drop(Model *model, ModelKey *key)
{
    if (key->records->len == 0 || (key->records->len == 1 && is_present(key)))
        return FALSE;
    if (!g_array_index(key->records, Logged, 0).info.tombstone)
        index_drop(model->index, key_slice(key));
    g_array_remove_index(key->records, 0);
    return TRUE;
}

static inline void model_erase(Model *model, ModelKey *key)
{
    model_put(model, key, TRUE);
    while (model_drop(model, key))
        continue;
}

static inline void model_put_all(Model *model)
{
    for (guint i = 0; i < model->keys->len; i++)
        model_put(model, key_at(model, i), FALSE);
}

static inline void check_record(const RecordInfo *found, const ModelKey *key)
{
    g_assert_nonnull(newest_of(key));
    const RecordInfo *expected = &newest_of(key)->info;
    g_assert_cmpmem(&found->position, sizeof(LogPosition), &expected->position,
                    sizeof(LogPosition));
    g_assert_cmpint(found->tombstone, ==, expected->tombstone);
    g_assert_cmpint(found->expires_ms, ==, expected->expires_ms);
    g_assert_cmpmem(found->hint.bytes, found->hint.length, expected->hint.bytes,
                    expected->hint.length);
}

static inline gboolean model_try_find(Model *model, const ModelKey *key, GError **error)
{
    RecordInfo record;
    gboolean found;
    if (!index_find(model->index, key_slice(key), &record, &found, error))
        return FALSE;
    if (values_of(key) > 0) {
        g_assert_true(found);
        check_record(&record, key);
    } else {
        g_assert_true(!found || record.tombstone);
    }
    return TRUE;
}

typedef struct {
    Model *model;
    Slice prefix;
    Slice from;
    guint next;
    guint visited;
} ModelScan;

static inline const ModelKey *next_expected(ModelScan *scan)
{
    while (scan->next < scan->model->keys->len) {
        const ModelKey *key = key_at(scan->model, scan->next++);
        if (is_present(key) && slice_has_prefix(key_slice(key), scan->prefix) &&
            slice_compare(key_slice(key), scan->from) >= 0)
            return key;
    }
    return NULL;
}

static inline void check_visit(void *data, Slice key, const RecordInfo *record)
{
    ModelScan *scan = data;
    const ModelKey *expected = next_expected(scan);
    g_assert_nonnull(expected);
    g_assert_true(slice_equal(key, key_slice(expected)));
    check_record(record, expected);
    scan->visited++;
}

static inline void model_scan(Model *model, Slice prefix, Slice from, guint limit)
{
    ModelScan scan = {model, prefix, from, 0, 0};
    g_assert_true(index_scan(model->index, prefix, from, limit, check_visit, &scan, NULL));
    g_assert_true(scan.visited == limit || (scan.visited < limit && !next_expected(&scan)));
}

static inline void check_audit(void *data, Slice bytes, const RecordInfo *record, guint32 values)
{
    ModelScan *scan = data;
    g_autoptr(GBytes) wanted = g_bytes_new_static(bytes.data, bytes.length);
    const ModelKey *probe = &(ModelKey){wanted, NULL};
    const GPtrArray *keys = scan->model->keys;
    ModelKey **key = bsearch(&probe, keys->pdata, keys->len, sizeof(void *), compare_model_keys);
    g_assert_nonnull(key);
    check_record(record, *key);
    g_assert_cmpuint(values, ==, values_of(*key));
    scan->visited++;
}

/* Compares everything: finds, a scan, the trees' entries, the counts and FileStats. */
static inline void model_check(Model *model)
{
    guint64 counts[HINT_KINDS] = {0};
    guint64 live_bytes[LOG_FILES + 1] = {0};
    guint entries = 0;
    for (guint i = 0; i < model->keys->len; i++) {
        const ModelKey *key = key_at(model, i);
        g_assert_true(model_try_find(model, key, NULL));
        if (values_of(key) == 0)
            continue;
        const RecordInfo *newest = &newest_of(key)->info;
        entries++;
        counts[hint_kind(&newest->hint)] += !newest->tombstone;
        live_bytes[newest->position.file] += newest->position.length;
    }
    model_scan(model, (Slice){0}, (Slice){0}, G_MAXUINT);

    g_autoptr(GError) error = NULL;
    ModelScan audit = {.model = model};
    index_verify(model->index, check_audit, &audit, &error);
    g_assert_no_error(error);
    g_assert_cmpuint(audit.visited, ==, entries);

    guint64 counted[HINT_KINDS];
    g_assert_true(index_count(model->index, counted, NULL));
    g_assert_cmpmem(counted, sizeof counted, counts, sizeof counts);
    for (guint32 file = 1; file <= LOG_FILES; file++)
        g_assert_cmpuint(file_stats_get(model->config.file_stats, file).dead_bytes, ==,
                         model->logged_bytes[file] - live_bytes[file]);
}

/* Saves the index and frees it. Returns the state. */
static inline GByteArray *model_stop(Model *model)
{
    GByteArray *state = g_byte_array_new();
    g_autoptr(GError) error = NULL;
    index_save(model->index, state, &error);
    g_assert_no_error(error);
    g_clear_pointer(&model->index, index_free);
    return state;
}

/* Returns the error's code, or 0. */
static inline int model_open(Model *model, const GByteArray *state)
{
    g_autoptr(GError) error = NULL;
    g_clear_pointer(&model->index, index_free);
    model->index = index_open(&model->config, slice_of_array(state), &error);
    g_assert_true((model->index == NULL) == (error != NULL));
    return error ? error->code : 0;
}

static inline void model_reopen(Model *model)
{
    g_autoptr(GByteArray) state = model_stop(model);
    g_assert_cmpint(model_open(model, state), ==, 0);
}
