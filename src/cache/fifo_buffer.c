/* The list runs from `evicted.last`, whose item is gone, to `tail`. Each worker is a cursor into it
 * that never passes the one before: evicted <= indexed <= analyzed <= tail. So only the evictor
 * frees elements, and only those that every cursor has left.
 *
 * A put swaps itself in as the tail and then links the old tail to itself. Until that link is made
 * no cursor can leave the old tail, so it cannot be freed under the put. The put takes the lock
 * only to wake the analyzer: it stores the link and then loads `analyzer_idle`, the analyzer stores
 * that flag and then loads the link, and so at least one of them sees the other. */
#include "cache/fifo_buffer.h"

#include <stdatomic.h>

typedef struct Element Element;
struct Element {
    _Atomic(Element *) next;
    void *item;
    gsize bytes;
};

typedef struct {
    Element *last;         /* the last element that it has finished with */
    _Atomic guint64 count; /* of those; written under the lock */
    GCond wake;
    GThread *thread;
} Worker;

struct FifoBuffer {
    FifoBufferConfig config;
    _Atomic(Element *) tail;
    _Atomic guint64 puts;
    atomic_bool analyzer_idle;

    GMutex lock; /* for the rest */
    Worker analyzed;
    Worker indexed;
    Worker evicted;
    GCond progress;
    gsize bytes;
    guint64 cleared; /* the first this many items are to go, whatever their size */
    guint searches;
    gboolean stopping;
};

static gboolean over_capacity(const FifoBuffer *buffer)
{
    return buffer->bytes > buffer->config.capacity_bytes;
}

/* Stopping while over capacity is what bounds memory when searches hold up the evictor. */
static gboolean can_analyze(FifoBuffer *buffer)
{
    buffer->analyzer_idle = TRUE;
    if (!buffer->analyzed.last->next || over_capacity(buffer))
        return FALSE;
    buffer->analyzer_idle = FALSE;
    return TRUE;
}

static gboolean can_index(FifoBuffer *buffer)
{
    return buffer->indexed.last != buffer->analyzed.last;
}

static gboolean can_evict(FifoBuffer *buffer)
{
    return (over_capacity(buffer) || buffer->evicted.count < buffer->cleared) &&
           buffer->evicted.last != buffer->indexed.last && buffer->searches == 0;
}

/* The worker's next element, or NULL when the buffer is being freed. */
static Element *wait_for_work(FifoBuffer *buffer, Worker *worker, gboolean (*ready)(FifoBuffer *))
{
    while (!buffer->stopping && !ready(buffer))
        g_cond_wait(&worker->wake, &buffer->lock);
    return buffer->stopping ? NULL : worker->last->next;
}

static void wake_evictor(FifoBuffer *buffer)
{
    if (can_evict(buffer))
        g_cond_signal(&buffer->evicted.wake);
}

static void *run_analyzer(void *data)
{
    FifoBuffer *buffer = data;
    g_mutex_lock(&buffer->lock);
    for (Element *element; (element = wait_for_work(buffer, &buffer->analyzed, can_analyze));) {
        g_mutex_unlock(&buffer->lock);
        element->bytes = buffer->config.analyze(buffer->config.owner, element->item);
        g_mutex_lock(&buffer->lock);
        buffer->bytes += element->bytes;
        buffer->analyzed.last = element;
        buffer->analyzed.count++;
        g_cond_signal(&buffer->indexed.wake);
        wake_evictor(buffer);
    }
    g_mutex_unlock(&buffer->lock);
    return NULL;
}

static void *run_indexer(void *data)
{
    FifoBuffer *buffer = data;
    g_mutex_lock(&buffer->lock);
    for (Element *element; (element = wait_for_work(buffer, &buffer->indexed, can_index));) {
        g_mutex_unlock(&buffer->lock);
        buffer->config.index(buffer->config.owner, element->item);
        g_mutex_lock(&buffer->lock);
        buffer->indexed.last = element;
        buffer->indexed.count++;
        g_cond_broadcast(&buffer->progress);
        wake_evictor(buffer);
    }
    g_mutex_unlock(&buffer->lock);
    return NULL;
}

static void *run_evictor(void *data)
{
    FifoBuffer *buffer = data;
    g_mutex_lock(&buffer->lock);
    for (Element *element; (element = wait_for_work(buffer, &buffer->evicted, can_evict));) {
        /* The cursor moves first, so that a search which starts now does not meet the item. */
        Element *left = buffer->evicted.last;
        buffer->evicted.last = element;
        g_mutex_unlock(&buffer->lock);
        g_free(left);
        buffer->config.evict(buffer->config.owner, element->item);
        g_mutex_lock(&buffer->lock);
        buffer->bytes -= element->bytes;
        buffer->evicted.count++;
        g_cond_broadcast(&buffer->progress);
        if (buffer->analyzed.last->next)
            g_cond_signal(&buffer->analyzed.wake);
    }
    g_mutex_unlock(&buffer->lock);
    return NULL;
}

FifoBuffer *fifo_buffer_new(const FifoBufferConfig *config)
{
    FifoBuffer *buffer = g_new0(FifoBuffer, 1);
    buffer->config = *config;
    Element *start = g_new0(Element, 1);
    buffer->tail = start;
    buffer->analyzed.last = buffer->indexed.last = buffer->evicted.last = start;
    g_mutex_init(&buffer->lock);
    g_cond_init(&buffer->progress);
    g_cond_init(&buffer->analyzed.wake);
    g_cond_init(&buffer->indexed.wake);
    g_cond_init(&buffer->evicted.wake);
    buffer->analyzed.thread = g_thread_new("fifo-analyze", run_analyzer, buffer);
    buffer->indexed.thread = g_thread_new("fifo-index", run_indexer, buffer);
    buffer->evicted.thread = g_thread_new("fifo-evict", run_evictor, buffer);
    return buffer;
}

void fifo_buffer_free(FifoBuffer *buffer)
{
    Worker *workers[] = {&buffer->analyzed, &buffer->indexed, &buffer->evicted};
    g_mutex_lock(&buffer->lock);
    buffer->stopping = TRUE;
    for (gsize i = 0; i < G_N_ELEMENTS(workers); i++)
        g_cond_signal(&workers[i]->wake);
    g_mutex_unlock(&buffer->lock);
    for (gsize i = 0; i < G_N_ELEMENTS(workers); i++)
        g_thread_join(workers[i]->thread);
    for (gsize i = 0; i < G_N_ELEMENTS(workers); i++)
        g_cond_clear(&workers[i]->wake);

    for (Element *element = buffer->evicted.last, *next; element; element = next) {
        next = element->next;
        if (next)
            buffer->config.evict(buffer->config.owner, next->item);
        g_free(element);
    }
    g_cond_clear(&buffer->progress);
    g_mutex_clear(&buffer->lock);
    g_free(buffer);
}

gboolean fifo_buffer_put(FifoBuffer *buffer, void *item)
{
    guint64 puts = buffer->puts;
    do {
        if (puts >= buffer->indexed.count + buffer->config.max_backlog)
            return FALSE;
    } while (!atomic_compare_exchange_weak(&buffer->puts, &puts, puts + 1));

    Element *element = g_new0(Element, 1);
    element->item = item;
    atomic_exchange(&buffer->tail, element)->next = element;
    if (buffer->analyzer_idle) {
        /* Whoever gets the lock knows that the analyzer is past its test and in its wait. */
        g_mutex_lock(&buffer->lock);
        g_mutex_unlock(&buffer->lock);
        g_cond_signal(&buffer->analyzed.wake);
    }
    return TRUE;
}

static void settle_locked(FifoBuffer *buffer)
{
    guint64 puts = buffer->puts;
    while (buffer->indexed.count < puts)
        g_cond_wait(&buffer->progress, &buffer->lock);
    /* An item after those is analyzed only once they have been brought within the capacity. */
    while (over_capacity(buffer) && buffer->analyzed.count == puts)
        g_cond_wait(&buffer->progress, &buffer->lock);
}

void fifo_buffer_settle(FifoBuffer *buffer)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&buffer->lock);
    settle_locked(buffer);
}

void fifo_buffer_search(FifoBuffer *buffer, FifoVisitor visit, void *data)
{
    g_mutex_lock(&buffer->lock);
    guint64 cleared = buffer->cleared;
    settle_locked(buffer);
    /* Searches that overlap must not keep a clear waiting for ever. */
    while (buffer->evicted.count < cleared)
        g_cond_wait(&buffer->progress, &buffer->lock);
    buffer->searches++;
    const Element *element = buffer->evicted.last;
    const Element *last = buffer->indexed.last;
    g_mutex_unlock(&buffer->lock);

    while (element != last) {
        element = element->next;
        if (!visit(data, element->item))
            break;
    }

    g_mutex_lock(&buffer->lock);
    buffer->searches--;
    wake_evictor(buffer);
    g_mutex_unlock(&buffer->lock);
}

void fifo_buffer_clear(FifoBuffer *buffer)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&buffer->lock);
    guint64 puts = buffer->puts;
    buffer->cleared = puts;
    wake_evictor(buffer);
    while (buffer->evicted.count < puts)
        g_cond_wait(&buffer->progress, &buffer->lock);
}

gsize fifo_buffer_bytes(FifoBuffer *buffer)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&buffer->lock);
    return buffer->bytes;
}
