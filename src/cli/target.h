/* Running a command's body on a store, mounted or not.
 *
 * If no daemon has the store, it is opened in this process for the length of the body. Otherwise
 * the call goes over the store's control socket, and the body runs on a thread of the daemon while
 * this process feeds its input and writes its output. A body sees only its Job (job.h), so it
 * cannot tell the two apart, and must use no standard stream, relative path or environment. */
#pragma once

#include "cli/job.h"

typedef enum {
    TARGET_READ,   /* opened read-only */
    TARGET_WRITE,  /* synced, and shown on the mount, before target_run returns */
    TARGET_CREATE, /* the same, and the store is made if its directory is absent or empty */
    /* The same, but an empty directory must have mode 0700, as mount points seldom do. */
    TARGET_CREATE_PRIVATE,
    TARGET_MOUNTED, /* reads, and fails unless a daemon has the store */
} TargetAccess;

typedef struct {
    const char *path; /* a store or its mount point */
    TargetAccess access;
    int input_fd;  /* for job_read */
    int output_fd; /* for job_write */
    ProgressUnit progress_unit;
} Target;

/* The first operand, with standard input and output, and progress in bytes. */
Target target_of(const Call *call, TargetAccess access);

/* Runs the body of the call's command, and returns its result. The descriptors stay open. */
gboolean target_run(const Call *call, const Target *target, GError **error);

/* For Command.run, where target_of needs no change. */
gboolean target_read(const Call *call, GError **error);
gboolean target_write(const Call *call, GError **error);

/* For a command with no body, which needs the store to itself. Returns the absolute path of the
 * store `path`, once any daemon that is stopping has closed it; EBUSY if it is mounted. */
char *target_unmounted_store(const char *path, GError **error);

/* How a command opens a store: reporting to standard error, and waiting a while for its lock. */
StoreConfig target_store_config(const Options *options);

/* Opens the store at the resolved `path`. EBUSY at once if it is mounted. */
Fs *target_open_unmounted(const char *path, const StoreConfig *config, GError **error);
