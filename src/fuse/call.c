#include "fuse/call.h"

#include <time.h>

#include "base/error.h"

/* Every change that the kernel does not make itself is announced, so it may cache for long. */
#define CACHE_SECONDS 86400.0

enum {
    KERNEL_TIMER_SLACK_MS = 20, /* it rounds a timeout up to its next tick */
    CROWDED_FOR_MS = 100,
    GATHER_MS = 1,
};

static gint64 monotonic_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

Call call_begin(fuse_req_t request, Operation operation, fuse_ino_t ino, const char *name)
{
    Mount *mount = fuse_req_userdata(request);
    return (Call){
        .request = request,
        .mount = mount,
        .fs = mount->fs,
        .event.operation = operation,
        .event.pid = fuse_req_ctx(request)->pid,
        .event.ino = ino,
        .event.name = name,
        .event.started_ns = monotonic_ns(),
    };
}

void call_end(Call *call)
{
    call->event.latency_ns = monotonic_ns() - call->event.started_ns;
    call->event.error_number = call->failure ? error_to_errno(call->failure) : 0;
    activity_record(call->mount->activity, &call->event);
    g_clear_error(&call->failure);
}

static double cache_seconds(const Call *call, const FsStat *stat)
{
    if (stat->damaged)
        return 0;
    if (!stat->expires_ms)
        return CACHE_SECONDS;
    gint64 left_ms = stat->expires_ms - env_now_ms(store_env(fs_store(call->fs)));
    return CLAMP((double)(left_ms - KERNEL_TIMER_SLACK_MS) / 1000, 0, CACHE_SECONDS);
}

/* A file that is given a lifetime has one name announced, so one with several has none cached. */
struct fuse_entry_param call_entry(const Call *call, const FsStat *stat)
{
    double seconds = cache_seconds(call, stat);
    return (struct fuse_entry_param){
        .ino = stat->st.st_ino,
        .attr = stat->st,
        .attr_timeout = seconds,
        .entry_timeout = stat->linked ? 0 : seconds,
    };
}

FsNew call_new_file(const Call *call, mode_t mode)
{
    const struct fuse_ctx *context = fuse_req_ctx(call->request);
    return (FsNew){.mode = mode, .uid = context->uid, .gid = context->gid};
}

gboolean call_reply_failure(Call *call)
{
    const GError *failure = call->failure;
    if (!failure)
        return FALSE;
    if (call->event.operation == OPERATION_LOOKUP && error_is(failure, ENOENT))
        fuse_reply_entry(call->request, &(struct fuse_entry_param){.entry_timeout = CACHE_SECONDS});
    else
        fuse_reply_err(call->request, error_to_errno(failure));
    /* The store reports damage itself. */
    if (error_to_errno(failure) == EIO && !error_is(failure, ERROR_DAMAGED))
        env_report(store_env(fs_store(call->fs)), G_LOG_LEVEL_WARNING, "%s", failure->message);
    call_end(call);
    return TRUE;
}

void call_reply(Call *call, ReplyKind kind)
{
    /* An entry that the kernel does not get is a reference that it will never drop. */
    guint64 referenced = kind == REPLY_ENTRY ? call->stat.st.st_ino : 0;
    call->event.named_ino = referenced;
    if (!call_reply_failure(call)) {
        struct fuse_entry_param entry = call_entry(call, &call->stat);
        if (kind == REPLY_STATUS)
            fuse_reply_err(call->request, 0);
        else if (kind == REPLY_ATTRIBUTES)
            fuse_reply_attr(call->request, &entry.attr, entry.attr_timeout);
        else if (fuse_reply_entry(call->request, &entry) == 0)
            referenced = 0;
        call_end(call);
    }
    if (referenced)
        fs_forget(call->fs, referenced, 1);
}

static void reply_after_sync(void *data, const GError *failure)
{
    g_autoptr(GSList) calls = data;
    Mount *mount = ((Call *)calls->data)->mount;
    for (const GSList *link = calls; link; link = link->next) {
        g_autofree Call *call = link->data;
        g_autofree char *name = (char *)call->event.name;
        g_autofree char *new_name = (char *)call->event.new_name;
        if (failure)
            fail_with(&call->failure, failure);
        call_reply(call, call->kind);
    }
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&mount->lock);
    mount->syncs_running -= g_slist_length(calls);
    if (mount->syncs_running == 0)
        g_cond_broadcast(&mount->syncs_ended);
}

void calls_start_syncs(void *data, gboolean idle)
{
    Mount *mount = data;
    gint64 since_ns = mount->gathered_since_ns;
    if (!since_ns || (!idle && monotonic_ns() - since_ns < GATHER_MS * NS_PER_MS))
        return;
    g_mutex_lock(&mount->lock);
    GSList *calls = g_slist_reverse(g_steal_pointer(&mount->gathered));
    mount->gathered_since_ns = 0;
    g_mutex_unlock(&mount->lock);
    if (calls)
        store_sync_async(fs_store(mount->fs), reply_after_sync, calls);
}

static void note_crowd(const Call *call)
{
    call->mount->crowded_until_ns = call->event.started_ns + CROWDED_FOR_MS * NS_PER_MS;
}

/* A lone program is answered soonest by syncing right here. With several, the store's thread syncs
 * and replies, so that the requests behind this one can join the next sync. */
void call_reply_synced(Call *call, ReplyKind kind)
{
    Mount *mount = call->mount;
    if (call->failure || call->event.started_ns >= mount->crowded_until_ns) {
        if (!call->failure && store_sync(fs_store(call->fs), &call->failure) &&
            loop_has_waiting_request(mount->loop))
            note_crowd(call);
        call_reply(call, kind);
        return;
    }
    Call *later = g_memdup2(call, sizeof *call);
    later->kind = kind;
    later->event.name = g_strdup(call->event.name);
    later->event.new_name = g_strdup(call->event.new_name);

    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&mount->lock);
    if (mount->syncs_running++)
        note_crowd(call);
    if (!mount->gathered)
        mount->gathered_since_ns = call->event.started_ns;
    mount->gathered = g_slist_prepend(mount->gathered, later);
}

void call_reply_changed(Call *call, ReplyKind kind)
{
    (store_options(fs_store(call->fs))->sync_writes ? call_reply_synced : call_reply)(call, kind);
}

void calls_wait_for_syncs(Mount *mount)
{
    calls_start_syncs(mount, TRUE);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&mount->lock);
    while (mount->syncs_running)
        g_cond_wait(&mount->syncs_ended, &mount->lock);
}
