/* What sifs takes from the world around it: a disk, a clock and somewhere to report. */
#pragma once

#include "base/disk.h"

#define NS_PER_MS ((gint64)1000000)
#define NS_PER_SECOND ((gint64)1000000000)

typedef struct {
    Disk disk;

    /* Nanoseconds since 1970. NULL means the system's clock. */
    gint64 (*now_ns)(void *data);

    /* Hears of what has no caller to return to: damage, a rebuild, a failed background job. It is
     * called from any thread, with locks held, and must not call back. NULL discards. */
    void (*report)(void *data, GLogLevelFlags level, const char *message);
    void *data;

    /* Start no threads. Queued index updates run in the caller, and timed work only when it is
     * asked for, so that the same calls always make the same I/O. */
    gboolean manual;
} Env;

/* The real disk and clock, reporting nothing. */
Env env_default(void);

gint64 env_now_ns(const Env *env);
gint64 env_now_ms(const Env *env);
void env_report(const Env *env, GLogLevelFlags level, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* How a long job tells how far it is. `total` is 0 where it is not known. */
typedef struct {
    void (*update)(void *data, guint64 done, guint64 total);
    void *data;
} Progress;

/* `progress` may be NULL. */
void progress_update(const Progress *progress, guint64 done, guint64 total);
