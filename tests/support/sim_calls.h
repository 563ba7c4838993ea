/* The state of a simulated disk, and the calls that a program makes on it. Private to sim_disk.c.
 */
#pragma once

#include "support/sim_disk.h"
#include "support/sim_tree.h"

struct SimDisk {
    GMutex mutex;
    GCond lock_dropped;
    GRand *random;
    SimTree tree;
    GPtrArray *handles; /* NULL where one is free */
    guint64 capacity_bytes;
    gint64 now_ns;
    GString *reports;
    SimObserver observer;
    void *observer_data;
    SimFault fault;
    guint64 fault_candidates;
    guint64 faults_met;
};

extern const DiskOps sim_disk_ops;
