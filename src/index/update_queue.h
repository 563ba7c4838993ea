/* The bounded UpdateQueue of a Segment: two TemporaryTables. Writers fill one while the
 * IndexUpdater applies the other. Readers look in both, and an update leaves only once it is in the
 * tree, so a reader who asks the queue first and then the tree misses nothing. Thread-safe. */
#pragma once

#include "index/arena.h"
#include "index/temporary_table.h"

typedef struct UpdateQueue UpdateQueue;

/* `start` is called, with no lock held, when there is work and no updater is running. It must get
 * someone to call update_queue_next until that returns NULL. */
UpdateQueue *update_queue_new(guint length, void (*start)(void *data), void *data);
void update_queue_free(UpdateQueue *queue);

/* Waits while the queue is full. */
void update_queue_push(UpdateQueue *queue, Slice key, guint32 hash, const Update *update);

/* Has all that is queued applied, however little it is. Returns a ticket to wait with. */
guint64 update_queue_hurry(UpdateQueue *queue);
void update_queue_wait(UpdateQueue *queue, guint64 ticket);

/* For the updater: drops the table that it was given last, and gives it the next. NULL if there is
 * not enough to do. */
TemporaryTable *update_queue_next(UpdateQueue *queue);

guint update_queue_length(UpdateQueue *queue);

/* What the queued updates do to the key: a drop, which readers do not see, if there are none. */
Update update_queue_effect(UpdateQueue *queue, Slice key, guint32 hash);

typedef struct {
    Slice key;
    Update effect;
} KeyEffect;

/* Appends a KeyEffect to `effects` for each of the first `limit` keys that start with `prefix` and
 * are not below `from`, which is not below `prefix`. The keys are copied to `arena`. */
void update_queue_collect(UpdateQueue *queue, Slice prefix, Slice from, guint limit, Arena *arena,
                          GArray *effects);
