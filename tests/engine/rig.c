#include "engine/rig.h"

#include "log/layout.h"
#include "store/verify.h"

Rig *rig_prepare(const char *options, RigMode mode)
{
    Rig *rig = g_new0(Rig, 1);
    rig->disk = sim_disk_new(1);
    rig->mode = mode;
    options_init(&rig->options);
    MUST(options_parse(&rig->options, options, &error));
    return rig;
}

Rig *rig_new(const char *options, RigMode mode)
{
    Rig *rig = rig_prepare(options, mode);
    rig_open(rig);
    return rig;
}

void rig_free(Rig *rig)
{
    if (rig->store) {
        rig_verify(rig);
        rig_close(rig);
    }
    sim_disk_free(rig->disk);
    options_clear(&rig->options);
    g_free(rig);
}

StoreConfig rig_config(const Rig *rig)
{
    StoreConfig config = {sim_disk_env(rig->disk), &rig->options, .create = TRUE};
    config.env.manual = rig->mode == RIG_MANUAL;
    return config;
}

gint64 rig_now_ms(const Rig *rig)
{
    Env env = sim_disk_env(rig->disk);
    return env_now_ms(&env);
}

void rig_open(Rig *rig)
{
    StoreConfig config = rig_config(rig);
    MUST(rig->store = store_open(RIG_STORE, &config, &error));
}

void rig_close(Rig *rig)
{
    MUST(store_close(g_steal_pointer(&rig->store), &error));
}

void rig_reopen(Rig *rig)
{
    rig_close(rig);
    rig_open(rig);
}

void rig_rebuild(Rig *rig)
{
    rig_close(rig);
    Env env = sim_disk_env(rig->disk);
    g_autoptr(GPtrArray) names = NULL;
    MUST(names = disk_list(&env.disk, RIG_STORE "/" LAYOUT_INDEX, &error));
    for (guint i = 0; i < names->len; i++) {
        g_autofree char *path = g_build_filename(RIG_STORE, LAYOUT_INDEX, names->pdata[i], NULL);
        MUST(disk_remove(&env.disk, path, &error));
    }
    MUST(disk_remove(&env.disk, RIG_STORE "/" LAYOUT_INDEX, &error));
    rig_open(rig);
}

Rig *rig_after_crash(const Rig *rig, SimCrash crash, guint32 seed)
{
    Rig *after = g_new0(Rig, 1);
    after->disk = sim_disk_crash(rig->disk, crash, seed);
    options_copy(&after->options, &rig->options);
    rig_open(after);
    return after;
}

void rig_crash(Rig *rig, SimCrash crash, guint32 seed)
{
    SimDisk *image = sim_disk_crash(rig->disk, crash, seed);
    store_close(rig->store, NULL);
    sim_disk_free(rig->disk);
    rig->disk = image;
    rig_open(rig);
}

void rig_verify(Rig *rig)
{
    MUST(store_verify(rig->store, &error));
}

StoreStats rig_stats(Rig *rig)
{
    StoreStats stats;
    MUST(store_stats(rig->store, &stats, &error));
    return stats;
}

void rig_put(Rig *rig, const char *key, const char *value)
{
    Put put = {.key = slice_of_string(key), .value = slice_of_string(value)};
    MUST(store_write(rig->store, &put, &error));
}

void rig_delete(Rig *rig, const char *key)
{
    MUST(store_delete(rig->store, slice_of_string(key), NULL, &error));
}

char *rig_get(Rig *rig, const char *key)
{
    g_auto(StoreEntry) entry = {0};
    MUST(store_load(rig->store, slice_of_string(key), STORE_VALUE, &entry, &error));
    if (!entry.found)
        return NULL;
    char *text = g_malloc0(entry.value.length + 1);
    encode_bytes((guint8 *)text, entry.value);
    return text;
}

void rig_expect(Rig *rig, const char *key, const char *value)
{
    g_autofree char *found = rig_get(rig, key);
    cr_assert(g_strcmp0(found, value) == 0, "%s holds %.40s, not %.40s", key,
              found ? found : "nothing", value ? value : "nothing");
}

static char *numbered_key(const char *prefix, guint number)
{
    return g_strdup_printf("%s%05u", prefix, number);
}

void rig_fill(Rig *rig, const char *prefix, guint count, gsize value_length, char letter)
{
    g_autofree char *value = g_strnfill(value_length, letter);
    for (guint i = 0; i < count; i++) {
        g_autofree char *key = numbered_key(prefix, i);
        rig_put(rig, key, value);
    }
}

void rig_expect_filled(Rig *rig, const char *prefix, guint count, gsize value_length, char letter)
{
    g_autofree char *value = g_strnfill(value_length, letter);
    for (guint i = 0; i < count; i++) {
        g_autofree char *key = numbered_key(prefix, i);
        rig_expect(rig, key, value);
    }
}

void rig_unfill(Rig *rig, const char *prefix, guint count)
{
    for (guint i = 0; i < count; i++) {
        g_autofree char *key = numbered_key(prefix, i);
        rig_delete(rig, key);
    }
}

LogPosition rig_position(Rig *rig, const char *key)
{
    g_auto(StoreEntry) entry = {0};
    MUST(store_load(rig->store, slice_of_string(key), STORE_KEY_ONLY, &entry, &error));
    cr_assert(entry.found, "%s is absent", key);
    return entry.info.position;
}

void rig_overwrite_log(Rig *rig, guint32 file, guint64 offset, Slice bytes)
{
    Env env = sim_disk_env(rig->disk);
    g_autofree char *path = layout_log_path(RIG_STORE, file, LOG_PART_RECORDS);
    g_autoptr(DiskFile) log = NULL;
    MUST(log = disk_open(&env.disk, path, DISK_WRITE, &error));
    MUST(disk_write(log, bytes, offset, &error));
}

guint rig_scaled(guint count)
{
    const char *scale = g_getenv("SIFS_TEST_SCALE");
    return scale ? MAX(1, (guint)(count * g_ascii_strtod(scale, NULL))) : count;
}
