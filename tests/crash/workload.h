/* Seeded workloads. The seed chooses one of a few kinds, the store's options, and every step. */
#pragma once

#include "crash/program.h"

typedef struct WorkloadKind WorkloadKind;

typedef struct {
    const WorkloadKind *kind;
    GRand *random;
    Program *program;
} Workload;

/* Seeds that follow one another go through every kind. */
enum {
    WORKLOAD_KINDS = 10
};

/* With the store not yet started. */
Workload *workload_new(guint32 seed, gboolean verbose);
void workload_free(Workload *workload);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Workload, workload_free)

const char *workload_name(const Workload *workload);
guint workload_length(const Workload *workload);

/* Whether ENOSPC is to be expected. */
gboolean workload_fills_disk(const Workload *workload);

/* Takes one step. If it fails, see program_give_up. */
gboolean workload_step(Workload *workload, GError **error);
