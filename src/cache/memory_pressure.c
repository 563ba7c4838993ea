#include "cache/memory_pressure.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* Some task waited for memory for 200 ms within 2 s, the shortest window that the kernel grants
 * without privilege. It must be written with its final NUL. */
static const char TRIGGER[] = "some 200000 2000000";

struct MemoryPressure {
    void (*relieve)(void *data);
    void *data;
    int trigger;
    int stop;
    GThread *thread;
};

static int open_trigger(const char *path)
{
    int trigger = open(path, O_RDWR | O_NONBLOCK | O_CLOEXEC);
    if (trigger >= 0 && write(trigger, TRIGGER, sizeof TRIGGER) < 0) {
        close(trigger);
        return -1;
    }
    return trigger;
}

static int open_cgroup_trigger(void)
{
    static const char UNIFIED[] = "0::";
    g_autofree char *membership = NULL;
    if (!g_file_get_contents("/proc/self/cgroup", &membership, NULL, NULL))
        return -1;
    g_auto(GStrv) lines = g_strsplit(membership, "\n", -1);
    for (char **line = lines; *line; line++) {
        if (g_str_has_prefix(*line, UNIFIED)) {
            g_autofree char *path = g_build_filename("/sys/fs/cgroup", *line + strlen(UNIFIED),
                                                     "memory.pressure", NULL);
            return open_trigger(path);
        }
    }
    return -1;
}

static void *run_watch(void *data)
{
    const MemoryPressure *watch = data;
    struct pollfd events[] = {{watch->trigger, POLLPRI, 0}, {watch->stop, POLLIN, 0}};
    for (;;) {
        int ready = poll(events, G_N_ELEMENTS(events), -1);
        if (ready < 0 && errno == EINTR)
            continue;
        /* POLLERR means that the cgroup is gone. */
        if (ready < 0 || events[1].revents || events[0].revents != POLLPRI)
            return NULL;
        watch->relieve(watch->data);
    }
}

static void watch_free(MemoryPressure *watch)
{
    if (watch->stop >= 0)
        close(watch->stop);
    close(watch->trigger);
    g_free(watch);
}

MemoryPressure *memory_pressure_watch(void (*relieve)(void *data), void *data)
{
    int trigger = open_cgroup_trigger();
    if (trigger < 0)
        trigger = open_trigger("/proc/pressure/memory");
    if (trigger < 0)
        return NULL;

    MemoryPressure *watch = g_new(MemoryPressure, 1);
    *watch = (MemoryPressure){relieve, data, trigger, eventfd(0, EFD_CLOEXEC), NULL};
    if (watch->stop >= 0)
        watch->thread = g_thread_try_new("sifs-pressure", run_watch, watch, NULL);
    if (!watch->thread)
        g_clear_pointer(&watch, watch_free);
    return watch;
}

void memory_pressure_stop(MemoryPressure *watch)
{
    eventfd_write(watch->stop, 1);
    g_thread_join(watch->thread);
    watch_free(watch);
}
