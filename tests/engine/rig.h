/* A store on a simulated disk, with calls that fail the test instead of returning an error. */
#pragma once

#include <criterion/criterion.h>

#include "base/error.h"
#include "store/store.h"
#include "support/sim_disk.h"

/* The same for every test: Criterion 2.4 leaks, and forgets a limit, when one ends before another.
 */
enum {
    RIG_TIME_LIMIT_S = 600
};

#define RIG_STORE "/store"

/* So that a few records cause splits, merges, evictions, full queues and rollovers. */
#define RIG_TINY                                                                                   \
    "max_file_size=4K,node_size=128,cache_size=4K,index_queue_length=4,open_files_limit=4,"        \
    "compress=none"

/* `call` takes `&error`. Any thread may use this one. */
#define MUST(call)                                                                                 \
    do {                                                                                           \
        g_autoptr(GError) error = NULL;                                                            \
        if (!(call))                                                                               \
            g_error("%s: %s", G_STRLOC, error ? error->message : #call);                           \
    } while (0)

#define MUST_FAIL(call, code)                                                                      \
    do {                                                                                           \
        g_autoptr(GError) error = NULL;                                                            \
        cr_assert_not(call, "%s succeeded", #call);                                                \
        cr_assert(error_is(error, code), "%s", error->message);                                    \
    } while (0)

typedef enum {
    RIG_MANUAL,
    RIG_THREADS,
} RigMode;

typedef struct {
    SimDisk *disk;
    Options options;
    RigMode mode;
    Store *store; /* NULL while it is closed */
} Rig;

/* With the store not yet made. */
Rig *rig_prepare(const char *options, RigMode mode);

/* With the store open. */
Rig *rig_new(const char *options, RigMode mode);

/* Verifies and closes the store, if it is open. */
void rig_free(Rig *rig);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Rig, rig_free)

StoreConfig rig_config(const Rig *rig);
gint64 rig_now_ms(const Rig *rig);

void rig_open(Rig *rig);
void rig_close(Rig *rig);
void rig_reopen(Rig *rig);

/* Closes the store, deletes its index, and opens it again. */
void rig_rebuild(Rig *rig);

/* A new rig, open, on what a crash would leave of this one now. */
Rig *rig_after_crash(const Rig *rig, SimCrash crash, guint32 seed);

/* Replaces the rig's disk and store with those. */
void rig_crash(Rig *rig, SimCrash crash, guint32 seed);

void rig_verify(Rig *rig);
StoreStats rig_stats(Rig *rig);

/* Keys and values as text */

void rig_put(Rig *rig, const char *key, const char *value);
void rig_delete(Rig *rig, const char *key);

/* NULL if the key is absent. The caller frees it. */
char *rig_get(Rig *rig, const char *key);
void rig_expect(Rig *rig, const char *key, const char *value);

/* Puts the keys PREFIX00000 and up, with values of `value_length` times `letter`. */
void rig_fill(Rig *rig, const char *prefix, guint count, gsize value_length, char letter);
void rig_expect_filled(Rig *rig, const char *prefix, guint count, gsize value_length, char letter);
void rig_unfill(Rig *rig, const char *prefix, guint count);

LogPosition rig_position(Rig *rig, const char *key);

void rig_overwrite_log(Rig *rig, guint32 file, guint64 offset, Slice bytes);

/* `count`, less in a run under a sanitizer. */
guint rig_scaled(guint count);
