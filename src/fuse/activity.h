/* What a mount has been asked to do: recent operations in a bounded FIFO buffer, and counts and
 * latencies of all of them. Thread-safe. */
#pragma once

#include "fs/fs.h"

typedef struct Activity Activity;

typedef enum {
    OPERATION_LOOKUP,
    OPERATION_GETATTR,
    OPERATION_SETATTR,
    OPERATION_READLINK,
    OPERATION_MKNOD,
    OPERATION_MKDIR,
    OPERATION_SYMLINK,
    OPERATION_LINK,
    OPERATION_UNLINK,
    OPERATION_RMDIR,
    OPERATION_RENAME,
    OPERATION_CREATE,
    OPERATION_OPEN,
    OPERATION_READ,
    OPERATION_WRITE,
    OPERATION_FLUSH,
    OPERATION_RELEASE,
    OPERATION_FSYNC,
    OPERATION_FALLOCATE,
    OPERATION_LSEEK,
    OPERATION_READDIR,
    OPERATION_STATFS,
    OPERATION_GETXATTR,
    OPERATION_SETXATTR,
    OPERATION_LISTXATTR,
    OPERATION_REMOVEXATTR,
    OPERATION_COUNT,
} Operation;

/* A finished request. Its path is that of `ino`, and then `name` if that is not NULL. */
typedef struct {
    Operation operation;
    pid_t pid;
    guint64 ino;
    const char *name;
    guint64 bytes;
    gint64 started_ns; /* on CLOCK_MONOTONIC */
    gint64 latency_ns;
    int error_number;
} ActivityEvent;

Activity *activity_new(Fs *fs);
void activity_free(Activity *activity);

/* On the path of every request, so it does as little as it can. */
void activity_record(Activity *activity, const ActivityEvent *event);
