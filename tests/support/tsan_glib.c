/* Tells ThreadSanitizer of GLib's synchronisation, which it cannot see: GLib is not instrumented,
 * and builds its locks on futexes rather than pthreads. A build with -Db_sanitize=thread links this
 * file in, and its definitions take the place of GLib's for our code. */
#include <dlfcn.h>
#include <glib.h>
#include <sanitizer/tsan_interface.h>

void AnnotateIgnoreWritesBegin(const char *file, int line);
void AnnotateIgnoreWritesEnd(const char *file, int line);

/* GLib's own definition of a function that is defined here. */
#define REAL(name)                                                                                 \
    G_GNUC_EXTENSION({                                                                             \
        static void *cached;                                                                       \
        void *found = __atomic_load_n(&cached, __ATOMIC_RELAXED);                                  \
        if (!found) {                                                                              \
            found = dlsym(RTLD_NEXT, #name);                                                       \
            __atomic_store_n(&cached, found, __ATOMIC_RELAXED);                                    \
        }                                                                                          \
        (__typeof__(&(name)))found;                                                                \
    })

/* Mutexes and conditions */

static void note_locked(GMutex *mutex, unsigned flags)
{
    __tsan_mutex_pre_lock(mutex, flags);
    __tsan_mutex_post_lock(mutex, flags, 0);
}

static void note_unlocking(GMutex *mutex)
{
    __tsan_mutex_pre_unlock(mutex, 0);
    __tsan_mutex_post_unlock(mutex, 0);
}

void g_mutex_clear(GMutex *mutex)
{
    __tsan_mutex_destroy(mutex, 0);
    REAL(g_mutex_clear)(mutex);
}

void g_mutex_lock(GMutex *mutex)
{
    REAL(g_mutex_lock)(mutex);
    note_locked(mutex, 0);
}

gboolean g_mutex_trylock(GMutex *mutex)
{
    gboolean locked = REAL(g_mutex_trylock)(mutex);
    if (locked)
        note_locked(mutex, __tsan_mutex_try_lock);
    return locked;
}

void g_mutex_unlock(GMutex *mutex)
{
    note_unlocking(mutex);
    REAL(g_mutex_unlock)(mutex);
}

void g_cond_wait(GCond *cond, GMutex *mutex)
{
    note_unlocking(mutex);
    REAL(g_cond_wait)(cond, mutex);
    note_locked(mutex, 0);
}

gboolean g_cond_wait_until(GCond *cond, GMutex *mutex, gint64 end_time)
{
    note_unlocking(mutex);
    gboolean signalled = REAL(g_cond_wait_until)(cond, mutex, end_time);
    note_locked(mutex, 0);
    return signalled;
}

/* Thread pools. What GLib allocates for a pool and its queue is freed by other threads, under locks
 * of its own, so those allocations are hidden. */

typedef struct {
    GFunc work;
    gpointer data;
    char started, finished; /* only their addresses count */
} Pool;

static void begin_hiding(void)
{
    AnnotateIgnoreWritesBegin(__FILE__, __LINE__);
}

static void end_hiding(void)
{
    AnnotateIgnoreWritesEnd(__FILE__, __LINE__);
}

static void run_task(gpointer task, gpointer data)
{
    Pool *pool = data;
    __tsan_acquire(&pool->started);
    pool->work(task, pool->data);
    __tsan_release(&pool->finished);
}

GThreadPool *g_thread_pool_new(GFunc func, gpointer user_data, gint max_threads, gboolean exclusive,
                               GError **error)
{
    Pool *pool = g_new(Pool, 1);
    *pool = (Pool){.work = func, .data = user_data};
    begin_hiding();
    GThreadPool *threads = REAL(g_thread_pool_new)(run_task, pool, max_threads, exclusive, error);
    end_hiding();
    return threads;
}

gboolean g_thread_pool_push(GThreadPool *pool, gpointer data, GError **error)
{
    begin_hiding();
    __tsan_release(&((Pool *)pool->user_data)->started);
    gboolean pushed = REAL(g_thread_pool_push)(pool, data, error);
    end_hiding();
    return pushed;
}

void g_thread_pool_free(GThreadPool *pool, gboolean immediate, gboolean wait_)
{
    begin_hiding();
    Pool *ours = pool->user_data;
    REAL(g_thread_pool_free)(pool, immediate, wait_);
    end_hiding();
    if (wait_) {
        __tsan_acquire(&ours->finished);
        g_free(ours);
    }
}
