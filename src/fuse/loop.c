#include "fuse/loop.h"

#include <fcntl.h>
#include <poll.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/error.h"

enum {
    BUFFER_BYTES = LOOP_MAX_WRITE_BYTES + 4096,
    MAX_THREADS = 8,
    SPIN_US = 50,
    /* A request may be slow only because its thread was preempted, so it takes several. */
    SLOW_REQUEST_US = 100,
    SLOWNESS_PER_REQUEST = 3,
    SLOWNESS_FOR_HELP = 12,
    WATCH_INTERVAL_MS = 5,
    WATCHES_BEFORE_SLEEP = 20,
    MAX_FINAL_REQUESTS = 10000,
};

struct Loop {
    struct fuse_session *session;
    int device;
    int watcher_bell; /* eventfds */
    int finish_bell;
    gint64 spin_us;
    LoopLull lull;
    void *lull_data;

    atomic_bool interrupted;
    atomic_bool finishing;
    atomic_int failure;
    atomic_bool has_poller;
    atomic_bool watcher_sleeps;
    _Atomic guint64 requests;

    GMutex lock;
    GCond called;
    guint parked;
    guint calls; /* that no parked thread has answered yet */
    GPtrArray *threads;
};

Loop *loop_new(struct fuse_session *session, LoopLull lull, void *data, GError **error)
{
    Loop *loop = g_new0(Loop, 1);
    loop->session = session;
    loop->lull = lull;
    loop->lull_data = data;
    loop->device = fuse_session_fd(session);
    loop->spin_us = g_get_num_processors() > 1 ? SPIN_US : 0;
    loop->threads = g_ptr_array_new();
    g_mutex_init(&loop->lock);
    g_cond_init(&loop->called);
    loop->watcher_bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    loop->finish_bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (loop->watcher_bell >= 0 && loop->finish_bell >= 0 &&
        fcntl(loop->device, F_SETFL, O_NONBLOCK) == 0)
        return loop;
    fail_errno(error, errno, "cannot wait for requests");
    loop_free(loop);
    return NULL;
}

void loop_free(Loop *loop)
{
    if (loop->watcher_bell >= 0)
        close(loop->watcher_bell);
    if (loop->finish_bell >= 0)
        close(loop->finish_bell);
    g_ptr_array_unref(loop->threads);
    g_cond_clear(&loop->called);
    g_mutex_clear(&loop->lock);
    g_free(loop);
}

void loop_interrupt(Loop *loop)
{
    loop->interrupted = TRUE;
    eventfd_write(loop->watcher_bell, 1);
}

/* Returns the length of a request, 0 if none waits, or -1 once there will be no more. */
static gssize try_receive(Loop *loop, void *buffer)
{
    gssize length = read(loop->device, buffer, BUFFER_BYTES);
    /* ENOENT is a request that its program gave up. */
    if (length >= 0 || errno == EAGAIN || errno == EINTR || errno == ENOENT)
        return MAX(length, 0);
    if (errno != ENODEV && errno != ECONNABORTED)
        loop->failure = errno;
    loop_interrupt(loop);
    return -1;
}

static gssize await_request(Loop *loop, void *buffer)
{
    gint64 spin_until_us = g_get_monotonic_time() + loop->spin_us;
    while (!loop->finishing) {
        gssize length = try_receive(loop, buffer);
        if (length)
            return length;
        if (g_get_monotonic_time() < spin_until_us) {
            /* The program that will ask next may be waiting for this very processor. */
            g_thread_yield();
            continue;
        }
        loop->lull(loop->lull_data, TRUE);
        struct pollfd watched[] = {{loop->device, POLLIN, 0}, {loop->finish_bell, POLLIN, 0}};
        poll(watched, G_N_ELEMENTS(watched), -1);
    }
    return -1;
}

static void process(Loop *loop, void *buffer, gssize length)
{
    fuse_session_process_buf(loop->session,
                             &(struct fuse_buf){.size = (gsize)length, .mem = buffer});
}

static void *run_thread(void *data);

/* Has one more thread come and poll. */
static void call_thread(Loop *loop)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&loop->lock);
    if (loop->parked > loop->calls) {
        loop->calls++;
        g_cond_signal(&loop->called);
    } else if (!loop->finishing && loop->threads->len < MAX_THREADS) {
        g_ptr_array_add(loop->threads, g_thread_new("sifs-fuse", run_thread, loop));
    }
}

static void park(Loop *loop)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&loop->lock);
    loop->parked++;
    while (!loop->calls && !loop->finishing)
        g_cond_wait(&loop->called, &loop->lock);
    loop->calls -= MIN(loop->calls, 1);
    loop->parked--;
}

static void *run_thread(void *data)
{
    Loop *loop = data;
    g_autofree void *buffer = g_malloc(BUFFER_BYTES);
    for (guint slowness = 0; !loop->finishing;) {
        if (atomic_exchange(&loop->has_poller, TRUE)) {
            loop->lull(loop->lull_data, TRUE);
            park(loop);
            slowness = 0;
            continue;
        }
        gssize length = await_request(loop, buffer);
        if (length < 0)
            break;
        loop->requests++;
        loop->has_poller = FALSE;
        if (loop->watcher_sleeps && atomic_exchange(&loop->watcher_sleeps, FALSE))
            eventfd_write(loop->watcher_bell, 1);
        if (slowness >= SLOWNESS_FOR_HELP && loop_has_waiting_request(loop))
            call_thread(loop);

        gint64 started_us = g_get_monotonic_time();
        process(loop, buffer, length);
        if (g_get_monotonic_time() - started_us > SLOW_REQUEST_US)
            slowness = MIN(slowness + SLOWNESS_PER_REQUEST, 2 * SLOWNESS_FOR_HELP);
        else
            slowness -= MIN(slowness, 1);
        loop->lull(loop->lull_data, FALSE);
    }
    return NULL;
}

/* The caller's thread watches for a time in which nobody has polled. */
gboolean loop_run(Loop *loop, GError **error)
{
    call_thread(loop);
    guint64 seen = 0;
    for (guint quiet_watches = 0; !loop->interrupted;) {
        gboolean sleeps = quiet_watches >= WATCHES_BEFORE_SLEEP;
        loop->watcher_sleeps = sleeps;
        sleeps = sleeps && loop->requests == seen;
        eventfd_t rings;
        if (poll(&(struct pollfd){loop->watcher_bell, POLLIN, 0}, 1,
                 sleeps ? -1 : WATCH_INTERVAL_MS) > 0)
            eventfd_read(loop->watcher_bell, &rings);

        guint64 requests = loop->requests;
        gboolean has_poller = loop->has_poller;
        if (requests == seen && !has_poller)
            call_thread(loop);
        quiet_watches = requests == seen && has_poller ? quiet_watches + 1 : 0;
        seen = requests;
    }
    return !loop->failure || fail_errno(error, loop->failure, "cannot read from /dev/fuse");
}

void loop_finish(Loop *loop)
{
    g_mutex_lock(&loop->lock);
    loop->finishing = TRUE;
    g_cond_broadcast(&loop->called);
    g_mutex_unlock(&loop->lock);
    eventfd_write(loop->finish_bell, 1);
    while (loop->threads->len)
        g_thread_join(g_ptr_array_steal_index_fast(loop->threads, 0));

    g_autofree void *buffer = g_malloc(BUFFER_BYTES);
    gssize length;
    for (guint i = 0; i < MAX_FINAL_REQUESTS && (length = try_receive(loop, buffer)) > 0; i++)
        process(loop, buffer, length);
}

static int poll_device(const Loop *loop)
{
    struct pollfd device = {loop->device, POLLIN, 0};
    return poll(&device, 1, 0) > 0 ? device.revents : 0;
}

gboolean loop_has_waiting_request(const Loop *loop)
{
    return (poll_device(loop) & POLLIN) != 0;
}

gboolean loop_is_connected(const Loop *loop)
{
    return (poll_device(loop) & POLLERR) == 0;
}
