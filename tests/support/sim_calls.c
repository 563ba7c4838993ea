#include "support/sim_calls.h"

#include <errno.h>

typedef struct {
    SimNode *file;
    gboolean writable;
    char *path;
} Handle;

/* The start of every call */

static SimCall calls_that_can_give(int code)
{
    switch (code) {
    case 0:
        return 0;
    case SIM_SHORT:
        return SIM_READ | SIM_WRITE;
    case EMFILE:
        return SIM_OPEN | SIM_CREATE | SIM_LIST | SIM_SYNC_DIRECTORY;
    case ENOSPC:
        return SIM_CREATE | SIM_WRITE | SIM_SYNC | SIM_ALLOCATE | SIM_NAME;
    default:
        return (SimCall)~0U;
    }
}

static int next_fault(SimDisk *disk, SimCall call)
{
    const SimFault *fault = &disk->fault;
    if (!(call & calls_that_can_give(fault->code)) || (fault->only && !(call & fault->only)))
        return 0;
    guint64 number = disk->fault_candidates++;
    if (number < fault->skip || (number > fault->skip && !fault->lasting))
        return 0;
    if (fault->code == EINTR && (number - fault->skip) % 2)
        return 0;
    disk->faults_met++;
    return fault->code;
}

/* Tells the observer, and returns the fault that the call meets, or 0. The mutex is held. */
static int begin_call(SimDisk *disk, SimCall call, const char *path)
{
    SimObserver observer = disk->observer;
    void *data = disk->observer_data;
    if (observer) {
        g_mutex_unlock(&disk->mutex);
        observer(data, call, path);
        g_mutex_lock(&disk->mutex);
    }
    return next_fault(disk, call);
}

static Handle *handle_at(SimDisk *disk, int number)
{
    g_assert((guint)number < disk->handles->len && disk->handles->pdata[number]);
    return disk->handles->pdata[number];
}

static guint64 free_bytes(const SimDisk *disk)
{
    guint64 capacity = disk->capacity_bytes / SIM_BLOCK_SIZE * SIM_BLOCK_SIZE;
    return capacity - MIN(capacity, disk->tree.used_bytes);
}

static guint64 longest_possible(const SimDisk *disk, const SimNode *file)
{
    return sim_blocks_bytes(file->content.length) + free_bytes(disk);
}

/* Paths */

typedef struct {
    SimPlace place;
    SimNode *node; /* NULL if the name is free */
    char *text;
} Lookup;

static void lookup_clear(Lookup *lookup)
{
    g_free(lookup->text);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Lookup, lookup_clear)

/* Returns 0 if the parent exists, or else a negated errno value. */
static int look_up(SimDisk *disk, const char *path, Lookup *lookup)
{
    *lookup = (Lookup){.node = disk->tree.root, .text = g_canonicalize_filename(path, "/")};
    char *rest = NULL;
    for (char *name = strtok_r(lookup->text, "/", &rest); name; name = strtok_r(NULL, "/", &rest)) {
        if (!lookup->node)
            return -ENOENT;
        if (!lookup->node->names)
            return -ENOTDIR;
        lookup->place = (SimPlace){lookup->node, name};
        lookup->node = g_tree_lookup(lookup->node->names, name);
    }
    return 0;
}

static int find(SimDisk *disk, const char *path, Lookup *lookup)
{
    int status = look_up(disk, path, lookup);
    return status || lookup->node ? status : -ENOENT;
}

static int find_directory(SimDisk *disk, const char *path, Lookup *lookup)
{
    int status = find(disk, path, lookup);
    return status || lookup->node->names ? status : -ENOTDIR;
}

/* Calls on files */

static int add_handle(SimDisk *disk, SimNode *file, const char *path, DiskMode mode)
{
    guint number;
    if (!g_ptr_array_find(disk->handles, NULL, &number)) {
        number = disk->handles->len;
        g_ptr_array_add(disk->handles, NULL);
    }
    Handle handle = {file, mode != DISK_READ, g_strdup(path)};
    disk->handles->pdata[number] = g_memdup2(&handle, sizeof handle);
    return (int)number;
}

static int sim_open(void *backend, const char *path, DiskMode mode)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    gboolean may_create = mode != DISK_READ && mode != DISK_WRITE;
    g_auto(Lookup) at = {0};
    int status = -begin_call(disk, may_create ? SIM_CREATE : SIM_OPEN, path);
    if (!status)
        status = mode == DISK_SCRATCH ? find_directory(disk, path, &at) : look_up(disk, path, &at);
    if (status)
        return status;

    if (at.node && mode != DISK_SCRATCH) {
        if (mode == DISK_CREATE_NEW)
            return -EEXIST;
        return at.node->names ? -EISDIR : add_handle(disk, sim_node_open(at.node), path, mode);
    }
    if (!may_create)
        return -ENOENT;
    if (!free_bytes(disk))
        return -ENOSPC;
    SimNode *file = sim_node_new(FALSE);
    if (mode != DISK_SCRATCH)
        sim_tree_move(&disk->tree, file, NULL, &at.place);
    return add_handle(disk, file, path, mode);
}

static void sim_close(void *backend, int number)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    Handle *handle = handle_at(disk, number);
    if (handle->file->lock_holder == handle)
        handle->file->lock_holder = NULL;
    if (handle->file->last_byte_holder == handle) {
        handle->file->last_byte_holder = NULL;
        g_cond_broadcast(&disk->lock_dropped);
    }
    sim_node_close(&disk->tree, handle->file);
    g_free(handle->path);
    g_clear_pointer(&disk->handles->pdata[number], g_free);
}

static gsize shorten(SimDisk *disk, gsize length)
{
    return length > 1 ? (gsize)g_rand_int_range(disk->random, 1, (gint32)length) : length;
}

static gssize sim_read(void *backend, int number, void *to, gsize length, guint64 offset)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    const Handle *handle = handle_at(disk, number);
    int fault = begin_call(disk, SIM_READ, handle->path);
    if (fault > 0)
        return -fault;
    return (gssize)sim_file_read(handle->file, to, fault ? shorten(disk, length) : length, offset);
}

static gssize sim_write(void *backend, int number, const void *from, gsize length, guint64 offset)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    const Handle *handle = handle_at(disk, number);
    int fault = begin_call(disk, SIM_WRITE, handle->path);
    if (!handle->writable)
        return -EBADF;
    if (fault > 0 && (fault != EIO || g_rand_boolean(disk->random)))
        return -fault;
    guint64 limit = longest_possible(disk, handle->file);
    if (offset >= limit)
        return -ENOSPC;
    length = MIN(fault ? shorten(disk, length) : length, limit - offset);
    sim_file_write(&disk->tree, handle->file, slice_of(from, length), offset);
    return fault > 0 ? -fault : (gssize)length;
}

static int sim_sync(void *backend, int number)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    const Handle *handle = handle_at(disk, number);
    int fault = begin_call(disk, SIM_SYNC, handle->path);
    if (!fault)
        sim_file_sync(handle->file);
    else if (fault != EINTR)
        sim_file_fail_sync(handle->file, disk->random);
    return -fault;
}

static gint64 sim_size(void *backend, int number)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    const Handle *handle = handle_at(disk, number);
    int fault = begin_call(disk, SIM_ASK, handle->path);
    return fault ? -fault : (gint64)handle->file->content.length;
}

static int resize(SimDisk *disk, SimCall call, int number, guint64 length)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    const Handle *handle = handle_at(disk, number);
    int fault = begin_call(disk, call, handle->path);
    if (fault || !handle->writable)
        return fault ? -fault : -EBADF;
    if (length > longest_possible(disk, handle->file))
        return -ENOSPC;
    if (call == SIM_TRUNCATE || length > handle->file->content.length)
        sim_file_resize(&disk->tree, handle->file, length);
    return 0;
}

static int sim_truncate(void *backend, int number, guint64 length)
{
    return resize(backend, SIM_TRUNCATE, number, length);
}

static int sim_allocate(void *backend, int number, guint64 length)
{
    return length ? resize(backend, SIM_ALLOCATE, number, length) : -EINVAL;
}

static int sim_lock(void *backend, int number, DiskLock lock)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    const Handle *handle = handle_at(disk, number);
    SimNode *file = handle->file;
    int fault = begin_call(disk, SIM_ASK, handle->path);
    if (fault)
        return -fault;
    if (lock == DISK_LOCK_TRY) {
        if (file->lock_holder && file->lock_holder != handle)
            return -EAGAIN;
        file->lock_holder = handle;
    } else if (lock == DISK_LOCK_LAST_BYTE) {
        while (file->last_byte_holder && file->last_byte_holder != handle)
            g_cond_wait(&disk->lock_dropped, &disk->mutex);
        file->last_byte_holder = handle;
    } else if (file->last_byte_holder == handle) {
        file->last_byte_holder = NULL;
        g_cond_broadcast(&disk->lock_dropped);
    }
    return 0;
}

/* Advice promises nothing, so the unkindest disk ignores it. */
static void sim_advise(void *backend, int number, DiskAdvice advice, guint64 offset, guint64 length)
{
}

/* Calls on names */

static int sim_make_directory(void *backend, const char *path)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    g_auto(Lookup) at = {0};
    int fault = begin_call(disk, SIM_CREATE, path);
    int status = fault ? -fault : look_up(disk, path, &at);
    if (status || at.node)
        return status ? status : -EEXIST;
    if (!free_bytes(disk))
        return -ENOSPC;
    SimNode *directory = sim_node_new(TRUE);
    sim_tree_move(&disk->tree, directory, NULL, &at.place);
    sim_node_close(&disk->tree, directory);
    return 0;
}

static int sim_sync_directory(void *backend, const char *path)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    g_auto(Lookup) at = {0};
    int fault = begin_call(disk, SIM_SYNC_DIRECTORY, path);
    int status = fault ? -fault : find_directory(disk, path, &at);
    if (!status)
        sim_tree_sync_directory(&disk->tree, at.node);
    return status;
}

static int sim_list(void *backend, const char *path, GPtrArray *names)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    g_auto(Lookup) at = {0};
    int fault = begin_call(disk, SIM_LIST, path);
    int status = fault ? -fault : find_directory(disk, path, &at);
    if (status)
        return status;
    for (GTreeNode *name = g_tree_node_first(at.node->names); name; name = g_tree_node_next(name))
        g_ptr_array_add(names, g_strdup(g_tree_node_key(name)));
    return 0;
}

static gboolean holds_names(const SimNode *node)
{
    return node->names && g_tree_nnodes(node->names);
}

static int sim_remove(void *backend, const char *path)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    g_auto(Lookup) at = {0};
    int fault = begin_call(disk, SIM_REMOVE, path);
    int status = fault ? -fault : find(disk, path, &at);
    if (status)
        return status;
    if (holds_names(at.node) || at.node == disk->tree.root)
        return -ENOTEMPTY;
    sim_tree_move(&disk->tree, at.node, &at.place, NULL);
    return 0;
}

static int begin_naming(SimDisk *disk, const char *from, const char *to, Lookup *source,
                        Lookup *target)
{
    int fault = begin_call(disk, SIM_NAME, to);
    int status = fault ? -fault : find(disk, from, source);
    return status ? status : look_up(disk, to, target);
}

static int sim_rename(void *backend, const char *from, const char *to)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    g_auto(Lookup) source = {0};
    g_auto(Lookup) target = {0};
    int status = begin_naming(disk, from, to, &source, &target);
    if (status || source.node == target.node)
        return status;
    if (target.node && !target.node->names != !source.node->names)
        return target.node->names ? -EISDIR : -ENOTDIR;
    if (target.node && holds_names(target.node))
        return -ENOTEMPTY;
    sim_tree_move(&disk->tree, source.node, &source.place, &target.place);
    return 0;
}

static int sim_link(void *backend, const char *from, const char *to)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    g_auto(Lookup) source = {0};
    g_auto(Lookup) target = {0};
    int status = begin_naming(disk, from, to, &source, &target);
    if (status)
        return status;
    if (target.node || source.node->names)
        return target.node ? -EEXIST : -EPERM;
    sim_tree_move(&disk->tree, source.node, NULL, &target.place);
    return 0;
}

static int sim_space(void *backend, const char *path, DiskSpace *space)
{
    SimDisk *disk = backend;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    g_auto(Lookup) at = {0};
    int fault = begin_call(disk, SIM_ASK, path);
    *space = (DiskSpace){disk->capacity_bytes, free_bytes(disk)};
    return fault ? -fault : find(disk, path, &at);
}

const DiskOps sim_disk_ops = {
    .open = sim_open,
    .close = sim_close,
    .read = sim_read,
    .write = sim_write,
    .sync = sim_sync,
    .size = sim_size,
    .truncate = sim_truncate,
    .allocate = sim_allocate,
    .lock = sim_lock,
    .advise = sim_advise,
    .make_directory = sim_make_directory,
    .sync_directory = sim_sync_directory,
    .list = sim_list,
    .remove = sim_remove,
    .rename = sim_rename,
    .link = sim_link,
    .space = sim_space,
};
