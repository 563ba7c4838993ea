/* What must hold after a crash. */
#pragma once

#include "crash/program.h"

typedef struct {
    guint64 points;             /* crashes that were recovered from and checked */
    guint64 points_in_recovery; /* those of them that hit the recovery from another */
} RecoveryCounts;

/* Crashes a copy of the program's disk as it is now, opens the store on it, and checks the files
 * against the model. As `random` chooses, it also crashes that recovery at each of its calls, opens
 * the copy read-only first, or writes to it and cuts the power again. Last it checks that nothing
 * abandoned is left. The program is not changed, so this may be called from inside its I/O. */
gboolean recovery_check(const Program *program, SimCrash crash, GRand *random,
                        RecoveryCounts *counts, GError **error);
