/* One request, from its handler to its reply: the kernel's caching, the sync that may have to come
 * first, and the record in the mount's activity. */
#pragma once

#include <stdatomic.h>

#include "fuse/activity.h"
#include "fuse/loop.h"
#include "fuse/mount.h"
#include "fuse/notifier.h"

struct Mount {
    Fs *fs;
    char *point;
    dev_t device;
    struct fuse_session *session;
    Loop *loop;
    Notifier *notifier;
    Activity *activity;

    GMutex lock;
    GCond syncs_ended;
    guint syncs_running; /* that will send a reply */
    _Atomic gint64 crowded_until_ns;
    GSList *gathered;                 /* Calls that wait for a sync which is not asked for yet */
    _Atomic gint64 gathered_since_ns; /* 0 if there are none */
    GQueue open_directories;
};

typedef enum {
    REPLY_STATUS,
    REPLY_ATTRIBUTES,
    REPLY_ENTRY
} ReplyKind;

typedef struct {
    fuse_req_t request;
    Mount *mount;
    Fs *fs;
    ActivityEvent event;
    GError *failure; /* if it is set, it is the reply */
    FsStat stat;     /* for REPLY_ATTRIBUTES and REPLY_ENTRY */
    ReplyKind kind;
} Call;

Call call_begin(fuse_req_t request, Operation operation, fuse_ino_t ino, const char *name);

/* Each of these replies and ends the call. The second is for a change, which is synced first under
 * sync_writes; the third always syncs first. */
void call_reply(Call *call, ReplyKind kind);
void call_reply_changed(Call *call, ReplyKind kind);
void call_reply_synced(Call *call, ReplyKind kind);

/* For a handler with a reply of its own: if the call has failed, replies so and ends it. Otherwise
 * the handler replies and calls call_end. */
gboolean call_reply_failure(Call *call);
void call_end(Call *call);

/* With the times for which the kernel may cache it. */
struct fuse_entry_param call_entry(const Call *call, const FsStat *stat);

/* The one who made the request, for a file that it makes. */
FsNew call_new_file(const Call *call, mode_t mode);

/* A LoopLull. A sync costs as much processor time as several requests, so under load those who need
 * one are gathered until no request is left to serve, or for a millisecond at most. */
void calls_start_syncs(void *data, gboolean idle);

void calls_wait_for_syncs(Mount *mount);

/* Each file of handlers adds its own. */
void name_handlers_install(struct fuse_lowlevel_ops *handlers);
void file_handlers_install(struct fuse_lowlevel_ops *handlers);
void directory_handlers_install(struct fuse_lowlevel_ops *handlers);
void xattr_handlers_install(struct fuse_lowlevel_ops *handlers);

/* The kernel drops the releases that are still queued when it unmounts. */
void directory_handlers_release_all(Mount *mount);

/* libfuse keeps a file's handle as a number. */
static inline void *handle_of(const struct fuse_file_info *info)
{
    return (void *)(guintptr)info->fh; // NOLINT(performance-no-int-to-ptr)
}
