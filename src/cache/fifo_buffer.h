/* A linked FIFO of items, bounded in bytes, which any number of threads may put to and search.
 *
 * Three workers look after it, each on its own thread and each asleep until it has work. One
 * analyzes every new item, which tells its size. One then indexes it, which makes it searchable.
 * One evicts the oldest items while the sizes come to more than the capacity. They take the items
 * in the order in which they were put.
 *
 * The buffer holds at most its capacity, one analyzed item more, and the backlog. Callbacks run
 * with no lock held, and may call only fifo_buffer_put. */
#pragma once

#include <glib.h>

typedef struct FifoBuffer FifoBuffer;

typedef struct {
    gsize capacity_bytes;
    guint max_backlog; /* of items put but not yet indexed */

    /* These two may change the item: nothing else sees it meanwhile. */
    gsize (*analyze)(void *owner, void *item);
    void (*index)(void *owner, void *item);

    /* Frees an item, which has been indexed unless the buffer itself is being freed. */
    void (*evict)(void *owner, void *item);
    void *owner;
} FifoBufferConfig;

FifoBuffer *fifo_buffer_new(const FifoBufferConfig *config);

/* Evicts every item. No other call may be running. */
void fifo_buffer_free(FifoBuffer *buffer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FifoBuffer, fifo_buffer_free)

/* Appends `item` in one atomic step, and never waits for a callback or a search. FALSE, with the
 * item still the caller's, if the backlog is full. */
gboolean fifo_buffer_put(FifoBuffer *buffer, void *item);

/* Returns once the workers have done all that the puts before the call gave them to do. */
void fifo_buffer_settle(FifoBuffer *buffer);

/* Settles, and then visits the items, oldest first, until `visit` returns FALSE. Nothing is evicted
 * meanwhile. Searches run in parallel. */
typedef gboolean (*FifoVisitor)(void *data, const void *item);
void fifo_buffer_search(FifoBuffer *buffer, FifoVisitor visit, void *data);

/* Returns once every item put before the call has been evicted. */
void fifo_buffer_clear(FifoBuffer *buffer);

/* The size of the items that have been analyzed and not evicted. */
gsize fifo_buffer_bytes(FifoBuffer *buffer);
