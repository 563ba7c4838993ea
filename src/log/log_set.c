#include "log/log_set.h"

#include <stdatomic.h>

#include "base/checksum.h"
#include "base/error.h"
#include "log/read_around.h"

typedef struct {
    guint32 number;
    guint64 salt;
    guint64 bytes;
    guint references; /* the table's, a descriptor's and each hold's */
    atomic_bool retired;
} LogFile;

typedef struct {
    CacheItem item;
    LogFile *file;
    DiskFile *descriptor;
} OpenFile;

struct LogSet {
    const Env *env;
    char *store_path;
    SoftCache *open_files;
    ReadAround read_around;
    _Atomic(GError *) failure;
    _Atomic guint64 bytes;
    _Atomic guint64 largest_bytes;

    GMutex manifest_lock; /* held across a commit's I/O; taken before `lock` */
    ManifestSlots *slots;
    Manifest *manifest;

    GMutex lock;
    GHashTable *files; /* number -> LogFile, until it is retired */
};

struct LogHold {
    LogSet *set;
    Manifest *manifest;
    GPtrArray *files;
};

static LogFile *find_file(LogSet *set, guint32 number)
{
    return g_hash_table_lookup(set->files, GUINT_TO_POINTER(number));
}

static LogFile *reference_file(LogSet *set, guint32 number)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&set->lock);
    LogFile *file = find_file(set, number);
    if (file)
        file->references++;
    return file;
}

/* What cannot be removed now is a leftover for the next open. */
static void remove_parts(LogSet *set, guint32 number)
{
    for (LogPart part = LOG_PART_RECORDS; part <= LOG_PART_SUMMARY; part++) {
        g_autofree char *path = layout_log_path(set->store_path, number, part);
        g_autoptr(GError) failure = NULL;
        if (!disk_remove(&set->env->disk, path, &failure))
            env_report(set->env, G_LOG_LEVEL_WARNING, "%s", failure->message);
    }
}

static void release_file(LogSet *set, LogFile *file)
{
    g_mutex_lock(&set->lock);
    gboolean last = --file->references == 0;
    g_mutex_unlock(&set->lock);
    if (!last)
        return;
    if (!set->failure)
        remove_parts(set, file->number);
    set->bytes -= file->bytes;
    g_free(file);
}

void log_set_note_file(LogSet *set, const ManifestFile *listed)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&set->lock);
    LogFile *file = find_file(set, listed->number);
    if (!file) {
        file = g_new0(LogFile, 1);
        file->number = listed->number;
        file->salt = listed->salt;
        file->references = 1;
        g_hash_table_insert(set->files, GUINT_TO_POINTER(file->number), file);
    }
    guint64 bytes = (guint64)listed->length + listed->summary_length;
    set->bytes += bytes - file->bytes;
    file->bytes = bytes;
}

static void note_largest(LogSet *set)
{
    guint64 largest = 0;
    for (guint i = 0; i < set->manifest->files->len; i++) {
        const ManifestFile *file = &g_array_index(set->manifest->files, ManifestFile, i);
        largest = MAX(largest, (guint64)file->length + file->summary_length);
    }
    set->largest_bytes = largest;
}

static CacheItem *open_file(void *owner, guint64 number, void *context, GError **error)
{
    LogSet *set = owner;
    g_autofree char *path = layout_log_path(set->store_path, (guint32)number, LOG_PART_RECORDS);
    LogFile *file = reference_file(set, (guint32)number);
    if (!file) {
        fail(error, LOG_RETIRED, "%s has been compacted", path);
        return NULL;
    }
    g_autoptr(GError) failure = NULL;
    DiskFile *descriptor = disk_open(&set->env->disk, path, DISK_READ, &failure);
    if (!descriptor) {
        release_file(set, file);
        if (error_is(failure, ENOENT))
            fail(error, ERROR_DAMAGED, "%s is missing", path);
        else
            fail_with(error, failure);
        return NULL;
    }
    OpenFile *opened = g_new(OpenFile, 1);
    *opened = (OpenFile){.item.cost = 1, .file = file, .descriptor = descriptor};
    return &opened->item;
}

static void close_file(void *owner, CacheItem *item)
{
    OpenFile *opened = (OpenFile *)item;
    disk_close(opened->descriptor);
    release_file(owner, opened->file);
    g_free(opened);
}

LogSet *log_set_new(const Env *env, const char *store_path, ManifestSlots *slots,
                    Manifest *manifest, gsize open_files_limit)
{
    LogSet *set = g_new0(LogSet, 1);
    set->env = env;
    set->store_path = g_strdup(store_path);
    set->slots = slots;
    set->manifest = manifest;
    set->files = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    g_mutex_init(&set->manifest_lock);
    g_mutex_init(&set->lock);
    set->open_files = soft_cache_new(&(SoftCacheConfig){
        .soft_capacity = open_files_limit,
        .strong_capacity = 0,
        .load = open_file,
        .retire = close_file,
        .owner = set,
    });
    for (guint i = 0; i < manifest->files->len; i++)
        log_set_note_file(set, &g_array_index(manifest->files, ManifestFile, i));
    note_largest(set);
    return set;
}

void log_set_free(LogSet *set)
{
    soft_cache_free(set->open_files);
    g_hash_table_unref(set->files);
    manifest_free(set->manifest);
    manifest_slots_free(set->slots);
    if (set->failure)
        g_error_free(set->failure);
    g_mutex_clear(&set->manifest_lock);
    g_mutex_clear(&set->lock);
    g_free(set->store_path);
    g_free(set);
}

void log_set_fail(LogSet *set, const GError *cause)
{
    GError *none = NULL;
    GError *copy = g_error_copy(cause);
    if (atomic_compare_exchange_strong(&set->failure, &none, copy))
        env_report(set->env, G_LOG_LEVEL_CRITICAL,
                   "%s; the store is read-only until it is opened again", cause->message);
    else
        g_error_free(copy);
}

gboolean log_set_check_writable(LogSet *set, GError **error)
{
    const GError *failure = set->failure;
    return !failure ||
           fail(error, EROFS, "the store is read-only after a failure: %s", failure->message);
}

Manifest *log_set_manifest(LogSet *set)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&set->manifest_lock);
    return manifest_copy(set->manifest);
}

/* On a shared filesystem this host may have been cut off and lost its lock without hearing of it.
 * Its descriptors then fail, or show another host's manifest. */
static gboolean check_still_owner(LogSet *set, GError **error)
{
    if (!log_set_check_writable(set, error))
        return FALSE;
    g_autoptr(GError) failure = NULL;
    g_autoptr(Manifest) on_disk = manifest_load(set->slots, NULL, &failure);
    if (on_disk && on_disk->stamp != set->manifest->stamp)
        fail(&failure, EIO, "another process has changed %s", set->store_path);
    if (!failure || error_is(failure, ERROR_DAMAGED))
        return TRUE;
    log_set_fail(set, failure);
    return fail_with(error, failure);
}

LogWriter *log_set_begin_file(LogSet *set, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&set->manifest_lock);
    if (!check_still_owner(set, error))
        return NULL;
    ManifestFile file = {.number = set->manifest->next_file++, .salt = random_id()};
    g_clear_pointer(&locker, g_mutex_locker_free);

    g_autoptr(GError) failure = NULL;
    LogWriter *writer = log_writer_create(&set->env->disk, set->store_path, &file, &failure);
    if (writer) {
        log_set_note_file(set, &file);
        return writer;
    }
    if (!error_is(failure, ENOSPC) && !error_is(failure, EMFILE) && !error_is(failure, ENFILE))
        log_set_fail(set, failure);
    else
        remove_parts(set, file.number);
    fail_with(error, failure);
    return NULL;
}

gboolean log_set_seal_file(LogSet *set, LogWriter *writer, GError **error)
{
    if (!log_set_check_writable(set, error) || !log_writer_flush(writer, TRUE, NULL, NULL, error))
        return FALSE;
    g_autoptr(GError) failure = NULL;
    if (log_writer_seal(writer, &failure))
        return TRUE;
    log_set_fail(set, failure);
    return fail_with(error, failure);
}

gboolean log_set_commit(LogSet *set, const LogChange *change, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&set->manifest_lock);
    g_autoptr(Manifest) next = manifest_copy(set->manifest);
    next->next_sequence = MAX(next->next_sequence, change->next_sequence);
    for (guint i = 0; i < G_N_ELEMENTS(change->listed); i++) {
        if (change->listed[i].number)
            manifest_put(next, &change->listed[i]);
    }
    for (guint i = 0; i < change->dropped_count; i++)
        manifest_drop(next, change->dropped[i]);
    if (!check_still_owner(set, error) || !manifest_make_room(set->slots, next, error))
        return FALSE;

    g_autoptr(GError) failure = NULL;
    if (!manifest_save(set->slots, next, &failure)) {
        log_set_fail(set, failure);
        return fail_with(error, failure);
    }
    manifest_free(set->manifest);
    set->manifest = g_steal_pointer(&next);
    for (guint i = 0; i < G_N_ELEMENTS(change->listed); i++) {
        if (change->listed[i].number)
            log_set_note_file(set, &change->listed[i]);
    }
    note_largest(set);
    return TRUE;
}

void log_set_retire(LogSet *set, guint32 number)
{
    g_mutex_lock(&set->lock);
    LogFile *file = find_file(set, number);
    g_hash_table_steal(set->files, GUINT_TO_POINTER(number));
    g_mutex_unlock(&set->lock);
    file->retired = TRUE;
    soft_cache_remove(set->open_files, number);
    release_file(set, file);
}

LogHold *log_set_hold(LogSet *set)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&set->manifest_lock);
    LogHold *hold = g_new(LogHold, 1);
    *hold = (LogHold){set, manifest_copy(set->manifest), g_ptr_array_new()};
    for (guint i = 0; i < set->manifest->files->len; i++) {
        const ManifestFile *file = &g_array_index(set->manifest->files, ManifestFile, i);
        if (file->length)
            g_ptr_array_add(hold->files, reference_file(set, file->number));
        else
            manifest_drop(hold->manifest, file->number);
    }
    return hold;
}

const Manifest *log_hold_manifest(const LogHold *hold)
{
    return hold->manifest;
}

void log_hold_free(LogHold *hold)
{
    for (guint i = 0; i < hold->files->len; i++)
        release_file(hold->set, hold->files->pdata[i]);
    g_ptr_array_unref(hold->files);
    manifest_free(hold->manifest);
    g_free(hold);
}

gssize log_set_read(LogSet *set, LogPosition position, void *to, gsize length, guint64 *salt,
                    GError **error)
{
    OpenFile *opened = (OpenFile *)soft_cache_get(set->open_files, position.file, NULL, error);
    if (!opened)
        return -1;
    *salt = opened->file->salt;
    gint64 started_us = g_get_monotonic_time();
    gssize count = disk_read_some(opened->descriptor, to, length, position.offset, error);
    if (!set->env->manual)
        read_around_note(&set->read_around, opened->descriptor, position,
                         g_get_monotonic_time() - started_us);
    /* It may have entered the cache just after log_set_retire looked there. */
    if (opened->file->retired)
        soft_cache_remove(set->open_files, position.file);
    soft_cache_unpin(set->open_files, &opened->item);
    return count;
}

guint64 log_set_bytes(LogSet *set)
{
    return set->bytes;
}

guint64 log_set_largest_bytes(LogSet *set)
{
    return set->largest_bytes;
}

SoftCacheStats log_set_cache_stats(LogSet *set)
{
    return soft_cache_stats(set->open_files);
}
