/* A whole store: opened, read, checked, repaired, and then used.
 *
 * The input is a byte for how the store stops, and a list of steps, each a byte for its Step and
 * what goes with that. The records are logged, with right checksums, and the files are harmed
 * afterwards. */
#include "fs/check.h"
#include "fs/path.h"
#include "fuzz.h"
#include "log/layout.h"

enum {
    CAPACITY_BYTES = 1024 * 1024,
    MAX_VISITS = 100,
    MAX_READ_BYTES = 64 * 1024
};

typedef struct {
    Step step;
    guint file;
    guint32 offset;
} Harm;

static void log_record(Store *store, Step step, Reader *reader)
{
    Put put = {.key = read_blob(reader, KEY_MAX_LENGTH)};
    put.hint = hint_of(read_blob(reader, HINT_MAX_LENGTH));
    put.meta = read_blob(reader, META_MAX_LENGTH);
    put.value = read_blob(reader, VALUE_MAX_LENGTH);
    put.expires_ms = (gint64)read_varint(reader, G_MAXINT64);
    g_autoptr(Batch) batch = batch_new(COMPRESSION_LZ4);
    if (step == STEP_DELETE)
        batch_delete(batch, put.key);
    else
        (step == STEP_PUT ? batch_put : batch_put_lost)(batch, &put);
    store_apply(store, batch, NULL);
}

static void apply_harm(const Disk *disk, const Harm *harm)
{
    static const char *const names[] = {
        LAYOUT_MANIFEST_0,     LAYOUT_MANIFEST_1,      "index/checkpoint",
        "index/segment.0",     "data/0000000001.log",  "data/0000000001.keys",
        "data/0000000002.log", "data/0000000002.keys",
    };
    g_autofree char *path =
        g_build_filename(FUZZ_STORE, names[harm->file % G_N_ELEMENTS(names)], NULL);
    g_autoptr(GByteArray) bytes = fuzz_read_file(disk, path);
    if (!bytes || !bytes->len)
        return;
    guint offset = harm->offset % bytes->len;
    bytes->data[offset] ^= 1;
    fuzz_write_file(disk, path,
                    slice_of(bytes->data, harm->step == STEP_FLIP ? bytes->len : offset));
    if (harm->step == STEP_REMOVE)
        g_assert_true(disk_remove(disk, path, NULL));
}

static SimDisk *make_store(Slice input, const Options *options)
{
    g_autoptr(SimDisk) sim = sim_disk_new(0);
    sim_disk_set_capacity(sim, CAPACITY_BYTES);
    StoreConfig config = {sim_disk_env(sim), options, .create = TRUE};
    Store *store = store_open(FUZZ_STORE, &config, NULL);
    g_autoptr(GArray) harms = g_array_new(FALSE, FALSE, sizeof(Harm));
    Reader reader = reader_of(input);
    gboolean is_killed = read_fixed(&reader, 1) % 2 == 1;
    while (reader.rest.length) {
        Harm harm = {.step = (Step)(read_fixed(&reader, 1) % STEPS)};
        if (harm.step < STEP_FLIP) {
            log_record(store, harm.step, &reader);
            continue;
        }
        harm.file = (guint)read_fixed(&reader, 1);
        harm.offset = read_varint32(&reader, G_MAXUINT32);
        g_array_append_val(harms, harm);
    }
    g_assert_true(store_sync(store, NULL));
    SimDisk *stopped = is_killed ? sim_disk_crash(sim, SIM_KILL, 0) : NULL;
    g_assert_true(store_close(store, NULL));
    stopped = stopped ? stopped : g_steal_pointer(&sim);
    Env env = sim_disk_env(stopped);
    for (guint i = 0; i < harms->len; i++)
        apply_harm(&env.disk, &g_array_index(harms, Harm, i));
    return stopped;
}

static void read_file(Fs *fs, const char *path)
{
    g_autofree guint8 *value = NULL;
    gsize length;
    fs_get(fs, path, MAX_READ_BYTES, &value, &length, NULL);
    g_autoptr(FsPath) resolved = fs_resolve(fs, path, NULL);
    if (!resolved)
        return;
    guint64 ino = fs_path_stat(resolved)->st.st_ino;
    g_autoptr(GByteArray) names = g_byte_array_new();
    fs_list_xattrs(fs, ino, names, NULL);
    g_free(fs_readlink(fs, ino, NULL));
}

/* Returns the paths, deepest last. */
static GPtrArray *read_tree(Fs *fs)
{
    GPtrArray *paths = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(FsWalk) walk = fs_walk(fs, "", NULL);
    for (const FsWalkEntry *entry;
         walk && paths->len < MAX_VISITS && fs_walk_next(walk, &entry, NULL) && entry;) {
        read_file(fs, entry->path);
        g_ptr_array_add(paths, g_strdup(entry->path));
    }
    return paths;
}

static void ignore(void *data, FindingKind kind, const char *line)
{
}

static void empty_store(const StoreConfig *config)
{
    Fs *fs = fs_open(FUZZ_STORE, config, NULL);
    g_assert_nonnull(fs);
    g_autoptr(GPtrArray) paths = read_tree(fs);
    for (guint i = paths->len; i-- > 0;)
        fs_apply(fs, &(FsStep){.kind = FS_STEP_REMOVE, .path = paths->pdata[i]}, 1, NULL);
    g_assert_true(fs_settle(fs, NULL) && store_compact(fs_store(fs), NULL));
    g_assert_true(fs_close(fs, NULL));
}

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    g_auto(Options) options;
    options_init(&options);
    g_assert_true(options_parse(&options, FUZZ_OPTIONS, NULL));
    g_autoptr(SimDisk) sim = make_store(slice_of(data, size), &options);
    StoreConfig config = {.env = sim_disk_env(sim), .options = &options};

    options.read_only = TRUE;
    Fs *fs = fs_open(FUZZ_STORE, &config, NULL);
    if (fs) {
        g_ptr_array_unref(read_tree(fs));
        g_assert_true(fs_close(fs, NULL));
    }

    options.read_only = FALSE;
    if (!fs_check(FUZZ_STORE, &config, TRUE, &(Findings){.hear = ignore}, NULL))
        return 0;
    Findings findings = {.hear = ignore};
    g_assert_true(fs_check(FUZZ_STORE, &config, FALSE, &findings, NULL));
    g_assert_true(findings.counts[FINDING_DAMAGE] == 0);
    empty_store(&config);
    return 0;
}
