#include "index/update_queue.h"

/* Long keys fill a table before their number does. */
enum {
    TABLE_KEY_BYTES = 2 * 1024 * 1024
};

struct UpdateQueue {
    guint length;
    void (*start)(void *data);
    void *data;

    GMutex lock;
    GCond progress;
    TemporaryTable *filling;
    TemporaryTable *applying;
    gboolean running; /* an updater was started, and has not been told to stop */

    /* Counts of updates since the start. */
    guint64 pushed;
    guint64 applied;
    guint64 hurried;
};

UpdateQueue *update_queue_new(guint length, void (*start)(void *data), void *data)
{
    g_assert(length > 0);
    UpdateQueue *queue = g_new(UpdateQueue, 1);
    *queue = (UpdateQueue){
        .length = length,
        .start = start,
        .data = data,
        .filling = temporary_table_new(length),
        .applying = temporary_table_new(length),
    };
    g_mutex_init(&queue->lock);
    g_cond_init(&queue->progress);
    return queue;
}

void update_queue_free(UpdateQueue *queue)
{
    temporary_table_free(queue->filling);
    temporary_table_free(queue->applying);
    g_cond_clear(&queue->progress);
    g_mutex_clear(&queue->lock);
    g_free(queue);
}

static gboolean is_full(const UpdateQueue *queue)
{
    return queue->pushed - queue->applied == queue->length ||
           temporary_table_key_bytes(queue->filling) >= TABLE_KEY_BYTES;
}

/* Half a queue is a batch, which leaves writers the other half while it is applied. */
static gboolean has_batch(const UpdateQueue *queue)
{
    return queue->applied < queue->hurried ||
           temporary_table_updates(queue->filling) >= (queue->length + 1) / 2 ||
           temporary_table_key_bytes(queue->filling) >= TABLE_KEY_BYTES / 2;
}

static void unlock_and_start(UpdateQueue *queue)
{
    gboolean starts = !queue->running && has_batch(queue);
    if (starts)
        queue->running = TRUE;
    g_mutex_unlock(&queue->lock);
    if (starts)
        queue->start(queue->data);
}

static Update find_effect(const UpdateQueue *queue, Slice key, guint32 hash)
{
    const PendingKey *pending = temporary_table_find(queue->filling, key, hash);
    if (!pending)
        pending = temporary_table_find(queue->applying, key, hash);
    return pending ? pending->effect : (Update){.kind = UPDATE_DROP};
}

/* Sets `effect` to that of the key's queued updates and then `update`. FALSE for a move after a
 * move: what those two do depends on the tree. */
static gboolean combine(const UpdateQueue *queue, Slice key, guint32 hash, const Update *update,
                        Update *effect)
{
    if (update->kind == UPDATE_PUT) {
        *effect = *update;
        return TRUE;
    }
    *effect = find_effect(queue, key, hash);
    if (effect->kind == UPDATE_MOVE)
        return update->kind != UPDATE_MOVE;
    if (effect->kind == UPDATE_PUT)
        update_overlay(update, &effect->record, TRUE);
    else
        *effect = *update;
    return TRUE;
}

static gboolean try_push(UpdateQueue *queue, Slice key, guint32 hash, const Update *update)
{
    g_mutex_lock(&queue->lock);
    while (is_full(queue))
        g_cond_wait(&queue->progress, &queue->lock);
    Update effect;
    gboolean combined = combine(queue, key, hash, update, &effect);
    if (combined) {
        temporary_table_add(queue->filling, key, hash, update, &effect);
        queue->pushed++;
    }
    unlock_and_start(queue);
    return combined;
}

void update_queue_push(UpdateQueue *queue, Slice key, guint32 hash, const Update *update)
{
    while (!try_push(queue, key, hash, update))
        update_queue_wait(queue, update_queue_hurry(queue));
}

guint64 update_queue_hurry(UpdateQueue *queue)
{
    g_mutex_lock(&queue->lock);
    guint64 ticket = queue->hurried = queue->pushed;
    unlock_and_start(queue);
    return ticket;
}

void update_queue_wait(UpdateQueue *queue, guint64 ticket)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&queue->lock);
    while (queue->applied < ticket)
        g_cond_wait(&queue->progress, &queue->lock);
}

TemporaryTable *update_queue_next(UpdateQueue *queue)
{
    g_mutex_lock(&queue->lock);
    TemporaryTable *done = queue->applying;
    queue->applied += temporary_table_updates(done);
    temporary_table_reset(done);
    queue->running = has_batch(queue);
    TemporaryTable *next = queue->running ? queue->filling : NULL;
    if (next) {
        queue->applying = next;
        queue->filling = done;
    }
    g_mutex_unlock(&queue->lock);
    g_cond_broadcast(&queue->progress);
    return next;
}

guint update_queue_length(UpdateQueue *queue)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&queue->lock);
    return (guint)(queue->pushed - queue->applied);
}

Update update_queue_effect(UpdateQueue *queue, Slice key, guint32 hash)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&queue->lock);
    return find_effect(queue, key, hash);
}

static const PendingKey *take_first(PendingKeys *keys)
{
    keys->count--;
    return *keys->keys++;
}

/* The lowest key of the two tables; of one that is in both, the newer. */
static const PendingKey *take_lowest(PendingKeys *newer, PendingKeys *older)
{
    if (newer->count == 0 || older->count == 0)
        return take_first(newer->count ? newer : older);
    int order = slice_compare(newer->keys[0]->key, older->keys[0]->key);
    if (order == 0)
        take_first(older);
    return take_first(order <= 0 ? newer : older);
}

void update_queue_collect(UpdateQueue *queue, Slice prefix, Slice from, guint limit, Arena *arena,
                          GArray *effects)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&queue->lock);
    PendingKeys newer = temporary_table_sorted(queue->filling, from);
    PendingKeys older = temporary_table_sorted(queue->applying, from);
    for (; limit > 0 && (newer.count || older.count); limit--) {
        const PendingKey *pending = take_lowest(&newer, &older);
        if (!slice_has_prefix(pending->key, prefix))
            return;
        KeyEffect copy = {arena_copy(arena, pending->key), pending->effect};
        g_array_append_val(effects, copy);
    }
}
