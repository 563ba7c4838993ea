#include "cli/stop_signals.h"

#include <pthread.h>
#include <signal.h>
#include <unistd.h>

enum {
    EXIT_BY_SIGNAL = 128
};

struct StopSignals {
    sigset_t set;
    pthread_t thread;
    GMutex lock; /* over what follows */
    Mount *mount;
    gboolean mount_tried;
    gboolean ending;
};

static void *await_signals(void *data)
{
    StopSignals *signals = data;
    for (gboolean ending = FALSE; !ending;) {
        int number = 0;
        sigwait(&signals->set, &number);
        g_mutex_lock(&signals->lock);
        ending = signals->ending;
        if (signals->mount)
            mount_stop(signals->mount);
        else if (!signals->mount_tried && !ending)
            _exit(EXIT_BY_SIGNAL + number);
        g_mutex_unlock(&signals->lock);
    }
    return NULL;
}

StopSignals *stop_signals_new(void)
{
    StopSignals *signals = g_new0(StopSignals, 1);
    g_mutex_init(&signals->lock);
    sigemptyset(&signals->set);
    sigaddset(&signals->set, SIGINT);
    sigaddset(&signals->set, SIGTERM);
    /* Under nohup it stays ignored. */
    struct sigaction hang_up;
    if (sigaction(SIGHUP, NULL, &hang_up) == 0 && hang_up.sa_handler != SIG_IGN)
        sigaddset(&signals->set, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &signals->set, NULL);
    int cause = pthread_create(&signals->thread, NULL, await_signals, signals);
    if (cause != 0)
        g_error("cannot start a thread: %s", g_strerror(cause));
    return signals;
}

void stop_signals_free(StopSignals *signals)
{
    g_mutex_lock(&signals->lock);
    signals->ending = TRUE;
    pthread_kill(signals->thread, SIGINT);
    g_mutex_unlock(&signals->lock);
    pthread_join(signals->thread, NULL);
    g_mutex_clear(&signals->lock);
    g_free(signals);
}

Mount *stop_signals_mount(StopSignals *signals, Fs *fs, const char *store_path,
                          const char *mount_point, GError **error)
{
    g_mutex_lock(&signals->lock);
    Mount *mount = mount_new(fs, store_path, mount_point, error);
    signals->mount = mount;
    signals->mount_tried = TRUE;
    g_mutex_unlock(&signals->lock);
    return mount;
}

void stop_signals_unmount(StopSignals *signals)
{
    g_mutex_lock(&signals->lock);
    Mount *mount = g_steal_pointer(&signals->mount);
    g_mutex_unlock(&signals->lock);
    mount_free(mount);
}
