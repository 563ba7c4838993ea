/* The Compactor: chooses, by FileStats, which log files to merge and when. merge.h has the rest.
 * It works unasked on a thread pool, and in the thread of whoever asks. Thread-safe. */
#pragma once

#include "store/store.h"

typedef struct Compactor Compactor;

Compactor *compactor_new(Store *store);

/* Abandons a round that is running unasked, and starts no other. */
void compactor_stop(Compactor *compactor);
void compactor_free(Compactor *compactor);

/* Has it look for files that are due. When writes are `quiet`, the active file may be one. */
void compactor_wake(Compactor *compactor, gboolean quiet);

/* For a write that found no room when `rounds` had been done: returns whether any has been freed
 * since, after trying to free some itself. */
gboolean compactor_reclaim(Compactor *compactor, guint64 rounds);

/* Only one round runs at a time. Whoever has the turn keeps the others out. */
typedef struct CompactorTurn CompactorTurn;

CompactorTurn *compactor_take_turn(Compactor *compactor);
void compactor_end_turn(CompactorTurn *turn);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(CompactorTurn, compactor_end_turn)

typedef struct {
    guint64 rounds;
    guint64 copied_bytes;
    guint64 freed_bytes;
} CompactorStats;

CompactorStats compactor_stats(const Compactor *compactor);
