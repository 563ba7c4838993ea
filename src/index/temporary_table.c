#include "index/temporary_table.h"

#include "index/arena.h"
#include "index/key_sort.h"

typedef struct {
    guint32 hash;
    guint32 key; /* its index in `keys`, plus one; 0 in an empty bucket */
} Bucket;

struct TemporaryTable {
    guint capacity;
    QueuedUpdate *updates;
    guint update_count;
    PendingKey *keys;
    guint key_count;
    Bucket *buckets; /* probed linearly; at most half are taken */
    guint32 bucket_mask;
    Arena key_bytes;

    GMutex order_lock;
    const PendingKey **order; /* the first `sorted` of the keys, in order */
    guint sorted;
};

gboolean update_overlay(const Update *update, RecordInfo *record, gboolean found)
{
    if (update->kind == UPDATE_PUT) {
        *record = update->record;
        return TRUE;
    }
    if (update->kind == UPDATE_MOVE && found && log_position_equal(record->position, update->from))
        record->position = update->record.position;
    return found;
}

TemporaryTable *temporary_table_new(guint capacity)
{
    TemporaryTable *table = g_new0(TemporaryTable, 1);
    gsize buckets = (gsize)2 << g_bit_storage(capacity - 1);
    table->capacity = capacity;
    table->updates = g_new(QueuedUpdate, capacity);
    table->keys = g_new(PendingKey, capacity);
    table->buckets = g_new0(Bucket, buckets);
    table->bucket_mask = (guint32)(buckets - 1);
    table->order = g_new(const PendingKey *, capacity);
    g_mutex_init(&table->order_lock);
    return table;
}

void temporary_table_free(TemporaryTable *table)
{
    g_mutex_clear(&table->order_lock);
    arena_clear(&table->key_bytes);
    g_free(table->order);
    g_free(table->buckets);
    g_free(table->keys);
    g_free(table->updates);
    g_free(table);
}

void temporary_table_reset(TemporaryTable *table)
{
    for (guint i = 0; i < table->key_count; i++)
        table->buckets[table->keys[i].bucket].key = 0;
    table->update_count = table->key_count = table->sorted = 0;
    arena_reset(&table->key_bytes);
}

guint temporary_table_updates(const TemporaryTable *table)
{
    return table->update_count;
}

gsize temporary_table_key_bytes(const TemporaryTable *table)
{
    return table->key_bytes.used;
}

/* The bucket that has the key, or else the one to put it in. */
static Bucket *probe(const TemporaryTable *table, Slice key, guint32 hash)
{
    for (guint32 at = hash;; at++) {
        Bucket *bucket = &table->buckets[at & table->bucket_mask];
        if (!bucket->key ||
            (bucket->hash == hash && slice_equal(table->keys[bucket->key - 1].key, key)))
            return bucket;
    }
}

const PendingKey *temporary_table_find(const TemporaryTable *table, Slice key, guint32 hash)
{
    if (table->key_count == 0)
        return NULL;
    const Bucket *bucket = probe(table, key, hash);
    return bucket->key ? &table->keys[bucket->key - 1] : NULL;
}

void temporary_table_add(TemporaryTable *table, Slice key, guint32 hash, const Update *update,
                         const Update *effect)
{
    g_assert(table->update_count < table->capacity);
    QueuedUpdate *queued = &table->updates[table->update_count++];
    *queued = (QueuedUpdate){*update, NULL};

    Bucket *bucket = probe(table, key, hash);
    PendingKey *pending;
    if (bucket->key) {
        pending = &table->keys[bucket->key - 1];
        pending->last->next = queued;
    } else {
        pending = &table->keys[table->key_count++];
        *bucket = (Bucket){hash, table->key_count};
        pending->key = arena_copy(&table->key_bytes, key);
        pending->bucket = (guint32)(bucket - table->buckets);
        pending->first = queued;
    }
    pending->last = queued;
    pending->effect = *effect;
}

/* How many of the first `count` in `order` are below `key`. */
static guint rank(const PendingKey **order, guint count, Slice key)
{
    guint low = 0;
    while (low < count) {
        guint middle = low + (count - low) / 2;
        if (slice_compare(order[middle]->key, key) < 0)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

static void sort_new_keys(TemporaryTable *table)
{
    guint added = table->key_count - table->sorted;
    g_autofree SortKey *fresh = g_new(SortKey, added);
    for (guint i = 0; i < added; i++)
        fresh[i] = sort_key_of(table->keys[table->sorted + i].key, table->sorted + i);
    key_sort(fresh, added);

    /* From the highest down, so that each of the old keys moves once. */
    const PendingKey **order = table->order;
    guint unmoved = table->sorted;
    for (guint i = added; i-- > 0;) {
        const PendingKey *pending = &table->keys[fresh[i].tag];
        guint place = rank(order, unmoved, pending->key);
        if (place < unmoved)
            memmove(order + place + i + 1, order + place, (unmoved - place) * sizeof(PendingKey *));
        order[place + i] = pending;
        unmoved = place;
    }
    table->sorted = table->key_count;
}

PendingKeys temporary_table_sorted(TemporaryTable *table, Slice from)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&table->order_lock);
    if (table->sorted < table->key_count)
        sort_new_keys(table);
    guint skipped = rank(table->order, table->sorted, from);
    return (PendingKeys){table->order + skipped, table->sorted - skipped};
}
