/* A simulated disk, in memory, that is as unkind as POSIX allows. It also has the clock and the
 * reports of an Env. The same seed and the same calls give the same results. Thread-safe.
 *
 * It starts with an empty root directory, from which relative paths count too. A file takes its
 * length in whole blocks of 4 KiB until its last name and handle are gone.
 *
 * A power cut decides for each unsynced change on its own. A write is kept, dropped, overtaken by
 * an older one, or torn into sectors, and where it made the file longer the missing part reads as
 * zeroes or as the bytes of a deleted file. A truncate, create, link, rename or delete is kept or
 * forgotten. Syncing a file does not make its name durable. */
#pragma once

#include "base/env.h"

typedef struct SimDisk SimDisk;

SimDisk *sim_disk_new(guint32 seed);

/* Handles that are still open go with it. */
void sim_disk_free(SimDisk *disk);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(SimDisk, sim_disk_free)

/* With `manual` set. */
Env sim_disk_env(SimDisk *disk);

/* The clock stands still until it is moved. */
void sim_disk_advance_ms(SimDisk *disk, gint64 elapsed_ms);

/* All that was reported, a line each. The caller frees it. */
char *sim_disk_reports(SimDisk *disk);

/* Room. The capacity starts at 1 TiB. Setting it to what is used, or less, is another program
 * filling the disk. */

void sim_disk_set_capacity(SimDisk *disk, guint64 capacity_bytes);
guint64 sim_disk_used_bytes(SimDisk *disk);

/* Crashes */

typedef enum {
    SIM_KILL,      /* the process dies: what is unsynced survives, and is still unsynced */
    SIM_POWER_CUT, /* `seed` chooses what survives */
} SimCrash;

/* A new disk: this one as it would be after a crash now. It has the same clock and capacity, and no
 * handles, fault, observer or reports. `disk` is not changed. */
SimDisk *sim_disk_crash(SimDisk *disk, SimCrash crash, guint32 seed);

/* Calls */

typedef enum {
    SIM_OPEN = 1 << 0,
    SIM_CREATE = 1 << 1, /* an open in a mode that may create, or make_directory */
    SIM_READ = 1 << 2,
    SIM_WRITE = 1 << 3,
    SIM_SYNC = 1 << 4,
    SIM_SYNC_DIRECTORY = 1 << 5,
    SIM_TRUNCATE = 1 << 6,
    SIM_ALLOCATE = 1 << 7,
    SIM_LIST = 1 << 8,
    SIM_REMOVE = 1 << 9,
    SIM_NAME = 1 << 10, /* rename or link */
    SIM_ASK = 1 << 11,  /* size, space or lock */

    /* Those after which a crash may leave something else than before. */
    SIM_CHANGES = SIM_CREATE | SIM_WRITE | SIM_SYNC | SIM_SYNC_DIRECTORY | SIM_TRUNCATE |
                  SIM_ALLOCATE | SIM_REMOVE | SIM_NAME,
} SimCall;

const char *sim_call_name(SimCall call);

/* Runs before each call but close and advise, in the caller's thread and with no lock of the disk
 * held: it may take a crash image, or hold the thread up. NULL removes it. */
typedef void (*SimObserver)(void *data, SimCall call, const char *path);
void sim_disk_observe(SimDisk *disk, SimObserver observer, void *data);

/* Faults */

enum {
    SIM_SHORT = -1
};

/* A fault meets only the calls that could really give it: EMFILE those that open something, ENOSPC
 * those that need room and syncs, SIM_SHORT reads and writes of several bytes.
 *
 * A write that fails with EIO may have been made in part. A sync that fails with EIO or ENOSPC
 * gives up on the unsynced writes, as Linux does: no later sync saves them, although they may stay
 * readable until the power is cut. */
typedef struct {
    int code;         /* an errno value, SIM_SHORT, or 0 for no fault */
    guint64 skip;     /* how many calls that it could meet pass first */
    gboolean lasting; /* it meets every later one too; EINTR every second one */
    SimCall only;     /* if not 0, the calls that it may meet */
} SimFault;

/* Replaces the fault, and starts the count below afresh. */
void sim_disk_set_fault(SimDisk *disk, SimFault fault);
guint64 sim_disk_faults_met(SimDisk *disk);
