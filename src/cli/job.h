/* What the body of a command works with. A Job belongs to the thread that runs the body.
 *
 * Once the user's process has gone or the daemon is stopping, every call here that can fail does,
 * and the body should return that error. Input that is cut short so is an error, never an end. */
#pragma once

#include "cli/command.h"
#include "cli/progress_bar.h"
#include "fuse/mount.h"

typedef struct JobStreams JobStreams;

struct Job {
    const Call *call;
    Fs *fs;
    Mount *mount;      /* NULL if the store is not mounted */
    Progress progress; /* a bar, if the user is at a terminal; cheap to update often */
    JobStreams *streams;
};

/* Reads up to `length` bytes of input. Returns the count, 0 at the end, or -1. */
gssize job_read(Job *job, void *to, gsize length, GError **error);

/* Output is buffered. What is left is written when the body returns, even with an error. */
gboolean job_write(Job *job, Slice bytes, GError **error);
gboolean job_print(Job *job, GError **error, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* A line on the user's standard error, escaped as an error is. */
void job_warn(Job *job, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Writes the buffered output and sleeps for `ms`, which may be 0, unless the job is cut short. */
gboolean job_pause(Job *job, gint64 ms, GError **error);

/* NULL if the store is not mounted. */
const char *job_mount_point(const Job *job);

/* The absolute form of a path that the user gave, for a body that must open it itself. A daemon
 * refuses a path on its own mount, and does not lend its rights to a user with fewer. */
char *job_path(Job *job, const char *path, GError **error);
