#include "crash/workload.h"

#include <fcntl.h>

enum {
    MAX_OPEN_FILES = 3,
    MAX_BATCH = 4,
    CHOICE_ATTEMPTS = 8
};

struct WorkloadKind {
    const char *name;
    guint length;
    guint file_bytes;  /* a large write's limit */
    const char *steps; /* letters from the table of steps, as often as each is to be taken */
};

static const WorkloadKind kinds[WORKLOAD_KINDS] = {
    {"small files", 60, 600, "RRRRRRTTuuumdsy."},
    {"large files", 25, 90000, "RRRTTAuty.C"},
    {"open files", 70, 40000, "oooowwwwwwfFccrumltpx.Wy"},
    {"in place", 50, 60000, "RAAIIIowwwttppFcr.y"},
    {"names", 70, 20000, "RRdddllllnnnnxxuuumsowcy"},
    {"batches and expiry", 40, 25000, "BBBEEEEu..WCS"},
    {"compaction", 70, 2500, "RRRRRBBuuuu..CCPy"},
    {"stops and crashes", 50, 3000, "RRRRBBBuowSSSKKZy.C"},
    {"huge files", 6, 1500000, "RRIAu."},
    {"full disk", 70, 30000, "RRRRRABBuuuowcy.CSK!!+"},
};

/* Choices */

static guint below(Workload *workload, gsize limit)
{
    return limit ? (guint)g_rand_int_range(workload->random, 0, (gint32)limit) : 0;
}

/* Often small, and often at the edge of a chunk. */
static gsize choose_size(Workload *workload, gsize limit)
{
    gsize size = below(workload, limit);
    switch (below(workload, 5)) {
    case 0:
        return size % 200;
    case 1:
        return size < FS_CHUNK_SIZE ? size : size - size % FS_CHUNK_SIZE + below(workload, 3) - 1;
    default:
        return size;
    }
}

/* At least one byte, and no zero, so that a hole is never taken for data. Half will compress. */
static GBytes *choose_bytes(Workload *workload)
{
    gsize length = MAX(choose_size(workload, workload->kind->file_bytes), 1);
    guint8 *bytes = g_malloc(length);
    gsize period = below(workload, 2) ? length : 61;
    for (gsize i = 0; i < length; i++)
        bytes[i] = i < period ? (guint8)(g_rand_int(workload->random) | 1) : bytes[i - period];
    return g_bytes_new_take(bytes, length);
}

static ModelFile *file_at(const Workload *workload, const char *path)
{
    return g_tree_lookup(workload->program->model->names, path);
}

static gboolean has_children(const Workload *workload, const char *path)
{
    g_autofree char *prefix = g_strconcat(path, "/", NULL);
    GTreeNode *next = g_tree_lower_bound(workload->program->model->names, prefix);
    return next && g_str_has_prefix(g_tree_node_key(next), prefix);
}

/* What may be at a path. */
typedef enum {
    ABSENT = 1 << 0,
    CLOSED_FILE = 1 << 1,
    OPEN_FILE = 1 << 2,
    EXPIRING_FILE = 1 << 3,
    SYMLINK = 1 << 4,
    EMPTY_DIRECTORY = 1 << 5,
    FULL_DIRECTORY = 1 << 6,
    DIRECTORY = EMPTY_DIRECTORY | FULL_DIRECTORY,
    LASTING_FILE = CLOSED_FILE | OPEN_FILE | SYMLINK,
    ANY_FILE = LASTING_FILE | EXPIRING_FILE,
} Occupant;

static Occupant occupant_of(const Workload *workload, const char *path)
{
    const ModelFile *file = file_at(workload, path);
    if (!file)
        return ABSENT;
    if (S_ISDIR(file->mode))
        return has_children(workload, path) ? FULL_DIRECTORY : EMPTY_DIRECTORY;
    if (S_ISLNK(file->mode))
        return SYMLINK;
    if (file->expires_ms)
        return EXPIRING_FILE;
    return program_find_open(workload->program, file) ? OPEN_FILE : CLOSED_FILE;
}

static char *any_path(Workload *workload, gboolean existing)
{
    GTree *names = workload->program->model->names;
    GTreeNode *at = g_tree_node_first(names);
    for (guint skip = below(workload, (gsize)g_tree_nnodes(names)); skip; skip--)
        at = g_tree_node_next(at);
    const char *path = at ? g_tree_node_key(at) : "";
    if (at && existing)
        return g_strdup(path);
    gboolean inside = at && (occupant_of(workload, path) & DIRECTORY);
    return g_strdup_printf("%s%s%c", inside ? path : "", inside ? "/" : "",
                           'a' + below(workload, 12));
}

/* NULL if none was found. */
static char *choose_path(Workload *workload, Occupant wanted)
{
    for (guint attempt = 0; attempt < CHOICE_ATTEMPTS; attempt++) {
        g_autofree char *path = any_path(workload, !(wanted & ABSENT));
        if (occupant_of(workload, path) & wanted)
            return g_steal_pointer(&path);
    }
    return NULL;
}

static OpenFile *choose_open(Workload *workload)
{
    GPtrArray *open_files = workload->program->open_files;
    return open_files->len ? open_files->pdata[below(workload, open_files->len)] : NULL;
}

static gsize size_of(const OpenFile *open)
{
    return g_bytes_get_size(open->file->content);
}

/* Steps on content. One that finds nothing to work on does nothing. */

static gboolean append(Workload *workload, OpenFile *open, GError **error)
{
    return program_write(workload->program, open, choose_bytes(workload), size_of(open), error);
}

static gboolean write_anywhere(Workload *workload, OpenFile *open, GError **error)
{
    gsize offset = choose_size(workload, size_of(open) + workload->kind->file_bytes / 2);
    return program_write(workload->program, open, choose_bytes(workload), offset, error);
}

typedef gboolean (*Writer)(Workload *workload, OpenFile *open, GError **error);

/* As a shell does it: a duplicate of the descriptor is closed before the first write. */
static gboolean write_file(Workload *workload, const char *path, int flags, Writer writer,
                           GError **error)
{
    Program *program = workload->program;
    OpenFile *open = program_open(program, path, flags, error);
    if (!open || !program_flush(program, open, error))
        return FALSE;
    for (guint writes = (below(workload, 8) + 4) / 5; writes; writes--)
        if (!writer(workload, open, error))
            return FALSE;
    return program_close(program, open, error);
}

static gboolean step_replace(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, ABSENT | CLOSED_FILE);
    return !path || write_file(workload, path, O_TRUNC, append, error);
}

static gboolean step_write_then_rename(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, ABSENT | ANY_FILE);
    if (!path || occupant_of(workload, "new") != ABSENT || g_str_equal(path, "new"))
        return TRUE;
    return write_file(workload, "new", 0, append, error) &&
           program_rename(workload->program, "new", path, FALSE, error);
}

static gboolean step_append(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, CLOSED_FILE);
    return !path || write_file(workload, path, 0, append, error);
}

static gboolean step_write_in_place(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, CLOSED_FILE);
    return !path || write_file(workload, path, 0, write_anywhere, error);
}

static gboolean step_open(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, CLOSED_FILE | (below(workload, 2) ? ABSENT : 0));
    if (!path || workload->program->open_files->len == MAX_OPEN_FILES)
        return TRUE;
    return program_open(workload->program, path, below(workload, 2) ? O_TRUNC : 0, error) != NULL;
}

static gboolean step_write(Workload *workload, GError **error)
{
    OpenFile *open = choose_open(workload);
    return !open || (below(workload, 2) ? append : write_anywhere)(workload, open, error);
}

static gboolean step_punch(Workload *workload, GError **error)
{
    OpenFile *open = choose_open(workload);
    if (!open || size_of(open) < 2)
        return TRUE;
    gsize offset = choose_size(workload, size_of(open) - 1);
    gsize length = 1 + choose_size(workload, size_of(open));
    return program_punch(workload->program, open, offset, length, error);
}

static gboolean step_truncate(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, CLOSED_FILE | OPEN_FILE);
    gsize length = choose_size(workload, 2 * (gsize)workload->kind->file_bytes);
    return !path || program_truncate(workload->program, path, length, error);
}

static gboolean step_read(Workload *workload, GError **error)
{
    OpenFile *open = choose_open(workload);
    return !open || program_read(workload->program, open, error);
}

static gboolean step_flush(Workload *workload, GError **error)
{
    OpenFile *open = choose_open(workload);
    return !open || program_flush(workload->program, open, error);
}

static gboolean step_fsync(Workload *workload, GError **error)
{
    OpenFile *open = choose_open(workload);
    return !open || program_fsync(workload->program, open, error);
}

static gboolean step_close(Workload *workload, GError **error)
{
    OpenFile *open = choose_open(workload);
    return !open || (program_read(workload->program, open, error) &&
                     program_close(workload->program, open, error));
}

/* Steps on names */

static gboolean step_mkdir(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, ABSENT);
    return !path || program_make(workload->program, path, NULL, error);
}

static gboolean step_symlink(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, ABSENT);
    return !path || program_make(workload->program, path, path, error);
}

static gboolean step_link(Workload *workload, GError **error)
{
    g_autofree char *from = choose_path(workload, LASTING_FILE);
    g_autofree char *to = choose_path(workload, ABSENT);
    return !from || !to || program_link(workload->program, from, to, error);
}

static gboolean step_remove(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, ANY_FILE | EMPTY_DIRECTORY);
    return !path || program_remove(workload->program, path, error);
}

static gboolean are_apart(const Workload *workload, const char *from, const char *to)
{
    return from && to && file_at(workload, from) != file_at(workload, to) &&
           !g_str_has_prefix(from, to) && !g_str_has_prefix(to, from);
}

static gboolean step_rename(Workload *workload, GError **error)
{
    gboolean directory = below(workload, 4) == 0;
    g_autofree char *from = choose_path(workload, directory ? DIRECTORY : ANY_FILE);
    g_autofree char *to = choose_path(workload, ABSENT | (directory ? EMPTY_DIRECTORY : ANY_FILE));
    return !are_apart(workload, from, to) ||
           program_rename(workload->program, from, to, FALSE, error);
}

static gboolean step_exchange(Workload *workload, GError **error)
{
    g_autofree char *from = choose_path(workload, ANY_FILE | DIRECTORY);
    g_autofree char *to = choose_path(workload, ANY_FILE | DIRECTORY);
    return !are_apart(workload, from, to) ||
           program_rename(workload->program, from, to, TRUE, error);
}

static gboolean step_chmod(Workload *workload, GError **error)
{
    g_autofree char *path = choose_path(workload, CLOSED_FILE | OPEN_FILE | DIRECTORY);
    return !path || program_chmod(workload->program, path, below(workload, 0777), error);
}

static gboolean apply_batch(Workload *workload, gboolean expiring, GError **error)
{
    g_autoptr(GPtrArray) paths = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GPtrArray) values = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    FsStep steps[MAX_BATCH];
    for (guint wanted = 1 + below(workload, MAX_BATCH); wanted; wanted--) {
        char *path = choose_path(workload, ABSENT | ANY_FILE);
        if (!path)
            continue;
        GBytes *value = choose_bytes(workload);
        steps[paths->len] = (FsStep){
            .kind = below(workload, 4) ? FS_STEP_PUT : FS_STEP_REMOVE,
            .path = path,
            .value = slice_of(g_bytes_get_data(value, NULL), g_bytes_get_size(value)),
            .attributes.ttl_ms = expiring ? 500 + 1000 * (gint64)below(workload, 4) : 0,
        };
        g_ptr_array_add(paths, path);
        g_ptr_array_add(values, value);
    }
    return program_apply(workload->program, steps, paths->len, error);
}

static gboolean step_batch(Workload *workload, GError **error)
{
    return apply_batch(workload, FALSE, error);
}

static gboolean step_expiring_batch(Workload *workload, GError **error)
{
    return apply_batch(workload, TRUE, error);
}

/* Steps on the store and its disk */

static gboolean step_sync(Workload *workload, GError **error)
{
    return program_sync(workload->program, error);
}

static gboolean step_wait_a_second(Workload *workload, GError **error)
{
    return program_wait(workload->program, 1000, error);
}

static gboolean step_wait_past_window(Workload *workload, GError **error)
{
    return program_wait(workload->program, workload->program->options.replace_window_ms, error);
}

static gboolean step_compact(Workload *workload, GError **error)
{
    return program_compact(workload->program, error);
}

static gboolean step_pin(Workload *workload, GError **error)
{
    return program_pin(workload->program, error);
}

static gboolean step_clear(Workload *workload, GError **error)
{
    return program_clear(workload->program, error);
}

static gboolean step_stop(Workload *workload, GError **error)
{
    return program_stop(workload->program, error);
}

static gboolean step_crash(Workload *workload, GError **error)
{
    SimCrash crash = below(workload, 3) ? SIM_KILL : SIM_POWER_CUT;
    program_crash(workload->program, crash, g_rand_int(workload->random));
    return TRUE;
}

static gboolean step_take_room(Workload *workload, GError **error)
{
    SimDisk *disk = workload->program->disk;
    sim_disk_set_capacity(disk, sim_disk_used_bytes(disk) + below(workload, 3) * 16 * KIB);
    return TRUE;
}

static gboolean step_give_room(Workload *workload, GError **error)
{
    SimDisk *disk = workload->program->disk;
    sim_disk_set_capacity(disk, sim_disk_used_bytes(disk) + GIB);
    return TRUE;
}

static gboolean (*const steps[G_MAXINT8])(Workload *workload, GError **error) = {
    ['R'] = step_replace,        ['T'] = step_write_then_rename,
    ['A'] = step_append,         ['I'] = step_write_in_place,
    ['o'] = step_open,           ['w'] = step_write,
    ['p'] = step_punch,          ['t'] = step_truncate,
    ['r'] = step_read,           ['f'] = step_flush,
    ['F'] = step_fsync,          ['c'] = step_close,
    ['d'] = step_mkdir,          ['s'] = step_symlink,
    ['l'] = step_link,           ['u'] = step_remove,
    ['n'] = step_rename,         ['x'] = step_exchange,
    ['m'] = step_chmod,          ['B'] = step_batch,
    ['E'] = step_expiring_batch, ['y'] = step_sync,
    ['.'] = step_wait_a_second,  ['W'] = step_wait_past_window,
    ['C'] = step_compact,        ['P'] = step_pin,
    ['Z'] = step_clear,          ['S'] = step_stop,
    ['K'] = step_crash,          ['!'] = step_take_room,
    ['+'] = step_give_room,
};

gboolean workload_step(Workload *workload, GError **error)
{
    Program *program = workload->program;
    if (!program->fs)
        return program_start(program, error) &&
               program_look(program, program->model->acknowledged, error);
    const char *letters = workload->kind->steps;
    return steps[(guint8)letters[below(workload, strlen(letters))]](workload, error);
}

static char *choose_options(Workload *workload)
{
    static const char *const compressions[] = {"none", "lz4", "lz4", "zstd"};
    guint file_size = MAX(4096, workload->kind->file_bytes) << below(workload, 3);
    guint node_size = 128U << below(workload, 3);
    guint segments = 1 + below(workload, 3);
    guint queue_length = 1U << below(workload, 7);
    guint cache_size = 4096U << below(workload, 8);
    return g_strdup_printf("max_file_size=%u,node_size=%u,index_segments=%u,index_queue_length=%u,"
                           "cache_size=%u,open_files_limit=4,replace_window=5s,compress=%s",
                           file_size, node_size, segments, queue_length, cache_size,
                           compressions[below(workload, G_N_ELEMENTS(compressions))]);
}

Workload *workload_new(guint32 seed, gboolean verbose)
{
    Workload *workload = g_new0(Workload, 1);
    workload->kind = &kinds[seed % WORKLOAD_KINDS];
    workload->random = g_rand_new_with_seed(seed);
    g_autofree char *options = choose_options(workload);
    workload->program = program_new(seed, options, verbose);
    return workload;
}

void workload_free(Workload *workload)
{
    program_free(workload->program);
    g_rand_free(workload->random);
    g_free(workload);
}

const char *workload_name(const Workload *workload)
{
    return workload->kind->name;
}

guint workload_length(const Workload *workload)
{
    return workload->kind->length;
}

gboolean workload_fills_disk(const Workload *workload)
{
    return strchr(workload->kind->steps, '!') != NULL;
}
