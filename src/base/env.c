#include "base/env.h"

#include <time.h>

Env env_default(void)
{
    return (Env){.disk = {.ops = &disk_posix_ops}};
}

gint64 env_now_ns(const Env *env)
{
    if (env->now_ns)
        return env->now_ns(env->data);
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

gint64 env_now_ms(const Env *env)
{
    return env_now_ns(env) / NS_PER_MS;
}

void env_report(const Env *env, GLogLevelFlags level, const char *format, ...)
{
    if (!env->report)
        return;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    env->report(env->data, level, message);
}

void progress_update(const Progress *progress, guint64 done, guint64 total)
{
    if (progress && progress->update)
        progress->update(progress->data, done, total);
}
