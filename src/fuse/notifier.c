#include "fuse/notifier.h"

#include <string.h>

typedef struct {
    guint64 ino;
    char name[]; /* empty for the inode itself */
} Notice;

struct Notifier {
    struct fuse_session *session;
    GThread *thread;
    GMutex lock;
    GCond added;
    GCond told;
    GQueue notices; /* the first stays until it has been told */
    guint64 told_count;
    guint64 added_count;
    gboolean stopping;
};

/* The only failures are that the kernel has nothing cached, or has unmounted. */
static void tell(Notifier *notifier, const Notice *notice)
{
    if (*notice->name)
        fuse_lowlevel_notify_inval_entry(notifier->session, notice->ino, notice->name,
                                         strlen(notice->name));
    else
        fuse_lowlevel_notify_inval_inode(notifier->session, notice->ino, 0, 0);
}

static void *run_notifier(void *data)
{
    Notifier *notifier = data;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&notifier->lock);
    while (!notifier->stopping) {
        const Notice *notice = g_queue_peek_head(&notifier->notices);
        if (!notice) {
            g_cond_wait(&notifier->added, &notifier->lock);
            continue;
        }
        g_mutex_unlock(&notifier->lock);
        tell(notifier, notice);
        g_mutex_lock(&notifier->lock);
        g_free(g_queue_pop_head(&notifier->notices));
        notifier->told_count++;
        g_cond_broadcast(&notifier->told);
    }
    return NULL;
}

Notifier *notifier_new(struct fuse_session *session)
{
    Notifier *notifier = g_new0(Notifier, 1);
    notifier->session = session;
    g_mutex_init(&notifier->lock);
    g_cond_init(&notifier->added);
    g_cond_init(&notifier->told);
    notifier->thread = g_thread_new("sifs-notify", run_notifier, notifier);
    return notifier;
}

void notifier_free(Notifier *notifier)
{
    notifier_stop(notifier);
    g_queue_clear_full(&notifier->notices, g_free);
    g_cond_clear(&notifier->added);
    g_cond_clear(&notifier->told);
    g_mutex_clear(&notifier->lock);
    g_free(notifier);
}

void notifier_add(void *data, guint64 ino, const char *name)
{
    Notifier *notifier = data;
    gsize name_size = strlen(name ? name : "") + 1;
    Notice *notice = g_malloc(sizeof *notice + name_size);
    notice->ino = ino;
    memcpy(notice->name, name ? name : "", name_size);

    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&notifier->lock);
    if (notifier->notices.length == 0)
        g_cond_signal(&notifier->added);
    g_queue_push_tail(&notifier->notices, notice);
    notifier->added_count++;
}

static gboolean is_queued(Notifier *notifier, guint64 ino, const char *name)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&notifier->lock);
    for (const GList *link = notifier->notices.head; link; link = link->next) {
        const Notice *notice = link->data;
        if (notice->ino == ino && g_str_equal(notice->name, name))
            return TRUE;
    }
    return FALSE;
}

void notifier_follow_rename(Notifier *notifier, guint64 parent, const char *name,
                            guint64 new_parent, const char *new_name)
{
    if (is_queued(notifier, parent, name))
        notifier_add(notifier, new_parent, new_name);
}

void notifier_wait(Notifier *notifier)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&notifier->lock);
    for (guint64 wanted = notifier->added_count;
         notifier->told_count < wanted && !notifier->stopping;)
        g_cond_wait(&notifier->told, &notifier->lock);
}

void notifier_stop(Notifier *notifier)
{
    g_mutex_lock(&notifier->lock);
    notifier->stopping = TRUE;
    g_cond_signal(&notifier->added);
    g_cond_broadcast(&notifier->told);
    g_mutex_unlock(&notifier->lock);
    g_clear_pointer(&notifier->thread, g_thread_join);
}
