/* The framework's side of a Job: where its input and output lead, and running it. */
#pragma once

#include "cli/channel.h"
#include "cli/console.h"
#include "cli/job.h"

struct JobStreams {
    /* One of these two. */
    const Console *console;
    Channel *channel;

    /* With a channel. */
    const char *directory; /* the user's working directory, or "" if it has none */
    const char *mount_point;
    uid_t user;
    gint64 next_progress_us;

    GByteArray *output;
    gsize output_limit; /* how much may wait in `output` */
};

/* Runs the body. If it `writes`, then even after a failure, its changes are synced and shown on the
 * mount. Output may be left for job_flush. */
gboolean job_run(Job *job, gboolean writes, GError **error);

gboolean job_flush(JobStreams *streams, GError **error);
