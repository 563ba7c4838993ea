#include "support/sim_disk.h"

#include "support/sim_calls.h"

#define START_NS (1700000000 * NS_PER_SECOND)
#define DEFAULT_CAPACITY (1024 * GIB)

static SimDisk *disk_without_tree(guint32 seed)
{
    SimDisk *disk = g_new0(SimDisk, 1);
    g_mutex_init(&disk->mutex);
    g_cond_init(&disk->lock_dropped);
    disk->random = g_rand_new_with_seed(seed);
    disk->handles = g_ptr_array_new();
    disk->capacity_bytes = DEFAULT_CAPACITY;
    disk->now_ns = START_NS;
    disk->reports = g_string_new(NULL);
    return disk;
}

SimDisk *sim_disk_new(guint32 seed)
{
    SimDisk *disk = disk_without_tree(seed);
    sim_tree_init(&disk->tree);
    return disk;
}

void sim_disk_free(SimDisk *disk)
{
    for (guint i = 0; i < disk->handles->len; i++)
        if (disk->handles->pdata[i])
            sim_disk_ops.close(disk, (int)i);
    g_ptr_array_unref(disk->handles);
    sim_tree_clear(&disk->tree);
    g_string_free(disk->reports, TRUE);
    g_rand_free(disk->random);
    g_cond_clear(&disk->lock_dropped);
    g_mutex_clear(&disk->mutex);
    g_free(disk);
}

static gint64 now_ns(void *data)
{
    SimDisk *disk = data;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    return disk->now_ns;
}

static void report(void *data, GLogLevelFlags level, const char *message)
{
    SimDisk *disk = data;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    g_string_append_printf(disk->reports, "%s\n", message);
}

Env sim_disk_env(SimDisk *disk)
{
    return (Env){
        .disk = {.ops = &sim_disk_ops, .backend = disk},
        .now_ns = now_ns,
        .report = report,
        .data = disk,
        .manual = TRUE,
    };
}

void sim_disk_advance_ms(SimDisk *disk, gint64 elapsed_ms)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    disk->now_ns += elapsed_ms * NS_PER_MS;
}

char *sim_disk_reports(SimDisk *disk)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    return g_strdup(disk->reports->str);
}

void sim_disk_set_capacity(SimDisk *disk, guint64 capacity_bytes)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    disk->capacity_bytes = capacity_bytes;
}

guint64 sim_disk_used_bytes(SimDisk *disk)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    return disk->tree.used_bytes;
}

SimDisk *sim_disk_crash(SimDisk *disk, SimCrash crash, guint32 seed)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    SimDisk *image = disk_without_tree(seed);
    image->capacity_bytes = disk->capacity_bytes;
    image->now_ns = disk->now_ns;
    sim_tree_copy(&image->tree, &disk->tree);
    if (crash == SIM_POWER_CUT)
        sim_tree_cut_power(&image->tree, image->random);
    return image;
}

const char *sim_call_name(SimCall call)
{
    static const char *const names[] = {
        "open",     "create",   "read", "write",  "sync",           "sync directory",
        "truncate", "allocate", "list", "remove", "rename or link", "ask",
    };
    return names[g_bit_nth_lsf(call, -1)];
}

void sim_disk_observe(SimDisk *disk, SimObserver observer, void *data)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    disk->observer = observer;
    disk->observer_data = data;
}

void sim_disk_set_fault(SimDisk *disk, SimFault fault)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    disk->fault = fault;
    disk->fault_candidates = 0;
    disk->faults_met = 0;
}

guint64 sim_disk_faults_met(SimDisk *disk)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&disk->mutex);
    return disk->faults_met;
}
