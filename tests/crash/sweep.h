/* Sweeps: one seeded workload, with a crash or a fault at each of its I/O calls in turn. */
#pragma once

#include "crash/recovery.h"

typedef struct {
    gboolean verbose;
    RecoveryCounts crashes;
    guint64 faults;
} Sweep;

/* Before each call that changes the disk, cuts the power, and before some also kills. A crash
 * before any other call leaves the same disk as one before the next change. */
gboolean sweep_crashes(Sweep *sweep, guint32 seed, GError **error);

/* Runs the workload again for each call that a kind of fault can meet. The seed chooses the kind.
 */
gboolean sweep_faults(Sweep *sweep, guint32 seed, GError **error);
