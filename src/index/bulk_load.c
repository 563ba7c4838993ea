/* The keys go to the right edge of the tree in large batches, each of which makes many filled
 * leaves at once. They pass through the cache, which keeps those that a full disk refuses. */
#include "index/bulk_load.h"

#include "index/arena.h"
#include "index/tree_update.h"

enum {
    BATCH_KEYS = 4096,
    BATCH_KEY_BYTES = 256 * 1024
};

typedef struct {
    Slice key;
    guint64 sequence;
    IndexEntry entry;
} Newest;

void bulk_load_add(ExternalSort *sort, Slice key, guint64 sequence, const RecordInfo *record)
{
    guint8 value[VARINT_MAX_LENGTH + INDEX_ENTRY_MAX_LENGTH];
    IndexEntry entry = {*record, record->tombstone ? 0 : 1};
    Slice encoded = index_entry_encode(&entry, encode_varint(value, sequence));
    gsize length = (gsize)(encoded.data - value) + encoded.length;
    external_sort_add(sort, (SortItem){key, slice_of(value, length)});
}

static gboolean take_record(ExternalSort *sort, Newest *record, GError **error)
{
    Reader reader = reader_of(external_sort_peek(sort)->value);
    record->sequence = read_varint(&reader, G_MAXUINT64);
    gboolean decoded = index_entry_decode(reader.rest, &record->entry);
    g_assert(decoded);
    return external_sort_advance(sort, error);
}

/* A moved record keeps its sequence number; then the copy wins, which lies later in the log. */
static gboolean is_newer(const Newest *left, const Newest *right)
{
    LogPosition here = left->entry.record.position;
    LogPosition there = right->entry.record.position;
    if (left->sequence != right->sequence)
        return left->sequence > right->sequence;
    return here.file != there.file ? here.file > there.file : here.offset > there.offset;
}

/* Takes all the records of `newest->key`, which is the sort's lowest. */
static gboolean take_key(ExternalSort *sort, FileStats *file_stats, Newest *newest, GError **error)
{
    if (!take_record(sort, newest, error))
        return FALSE;
    const SortItem *item;
    while ((item = external_sort_peek(sort)) && slice_equal(item->key, newest->key)) {
        Newest other = {.key = newest->key};
        if (!take_record(sort, &other, error))
            return FALSE;
        guint32 values = newest->entry.values + other.entry.values;
        gboolean replaces = is_newer(&other, newest);
        file_stats_mark_dead(file_stats, (replaces ? newest : &other)->entry.record.position);
        if (replaces)
            *newest = other;
        newest->entry.values = values;
    }
    if (newest->entry.values == 0)
        file_stats_mark_dead(file_stats, newest->entry.record.position);
    return TRUE;
}

static Slice batch_key(void *data, guint index)
{
    return ((const Newest *)data)[index].key;
}

static void batch_revise(void *data, guint index, IndexEntry *entry)
{
    *entry = ((const Newest *)data)[index].entry;
}

static gboolean load_batch(Tree *tree, ExternalSort *sort, FileStats *file_stats, Newest *batch,
                           Arena *keys, GError **error)
{
    guint count = 0;
    const SortItem *item;
    arena_reset(keys);
    while (count < BATCH_KEYS && keys->used < BATCH_KEY_BYTES &&
           (item = external_sort_peek(sort))) {
        batch[count].key = arena_copy(keys, item->key);
        if (!take_key(sort, file_stats, &batch[count++], error))
            return FALSE;
    }
    return tree_update(tree, &(TreeBatch){count, batch_key, batch_revise, batch}, error);
}

gboolean bulk_load(Tree *tree, ExternalSort *sort, FileStats *file_stats, GError **error)
{
    g_autofree Newest *batch = g_new(Newest, BATCH_KEYS);
    Arena keys = {0};
    gboolean loaded = external_sort_finish(sort, error);
    while (loaded && external_sort_peek(sort))
        loaded = load_batch(tree, sort, file_stats, batch, &keys, error);
    arena_clear(&keys);
    return loaded;
}
