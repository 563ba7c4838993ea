/* A reader-writer lock that lets no new reader past a waiting writer, which GRWLock does not
 * promise. A thread must not enter a gate that it is already inside. */
#pragma once

#include <glib.h>
#include <pthread.h>

typedef struct {
    pthread_rwlock_t lock;
} Gate;

static inline void gate_init(Gate *gate)
{
    *gate = (Gate){PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP};
}

static inline void gate_clear(Gate *gate)
{
    pthread_rwlock_destroy(&gate->lock);
}

/* Held for a scope: g_autoptr(GatePass) pass = gate_enter_shared(&gate). */
typedef struct GatePass GatePass;

static inline GatePass *gate_enter_shared(Gate *gate)
{
    pthread_rwlock_rdlock(&gate->lock);
    return (GatePass *)gate;
}

static inline GatePass *gate_enter_alone(Gate *gate)
{
    pthread_rwlock_wrlock(&gate->lock);
    return (GatePass *)gate;
}

static inline void gate_leave(GatePass *pass)
{
    pthread_rwlock_unlock(&((Gate *)pass)->lock);
}

G_DEFINE_AUTOPTR_CLEANUP_FUNC(GatePass, gate_leave)
