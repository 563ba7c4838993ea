/* The saved state is the number of Segments and the node size as varints, what tree_save appends
 * for each Segment, and a checksum32 of all that, with seed 0. */
#include "index/index.h"

#include "base/checksum.h"
#include "base/error.h"
#include "index/index_private.h"
#include "index/scan.h"
#include "index/tree_verify.h"

#include <malloc.h>

enum {
    STATE_CHECKSUM_LENGTH = 4
};

struct Index {
    IndexConfig config;
    NodeCache *cache;
    GThreadPool *updaters;
    GPtrArray *segments;
};

static Segment *segment_at(const Index *index, guint number)
{
    return index->segments->pdata[number];
}

static Index *index_without_segments(const IndexConfig *config, GError **error)
{
    g_assert(config->segments > 0 && config->segments <= G_MAXUINT16);
    g_autoptr(Index) index = g_new0(Index, 1);
    index->config = *config;
    index->cache = node_cache_new(&index->config);
    index->segments = g_ptr_array_new_with_free_func((GDestroyNotify)segment_free);
    if (!config->env->manual) {
        index->updaters = segment_pool_new(config->segments, error);
        if (!index->updaters)
            return NULL;
    }
    return g_steal_pointer(&index);
}

static void add_segment(Index *index, Tree *tree)
{
    g_ptr_array_add(index->segments, segment_new(&index->config, tree, index->updaters));
}

Index *index_new(const IndexConfig *config, GError **error)
{
    Index *index = index_without_segments(config, error);
    for (guint number = 0; index && number < config->segments; number++)
        add_segment(index, tree_new(&index->config, index->cache, number));
    return index;
}

Tree *index_tree(Index *index, guint segment)
{
    return segment_at(index, segment)->tree;
}

/* A reader of what the checksum covers; a failed one if it does not match. */
static Reader checked_state(Slice state)
{
    Reader reader = reader_of(state);
    Slice body = read_bytes(&reader, state.length - MIN(state.length, STATE_CHECKSUM_LENGTH));
    if (read_fixed(&reader, STATE_CHECKSUM_LENGTH) != checksum32(body, 0) || reader.failed)
        return (Reader){.failed = TRUE};
    return reader_of(body);
}

void index_take_shape(IndexConfig *config, Slice state)
{
    Reader reader = checked_state(state);
    guint32 segments = read_varint32(&reader, G_MAXUINT16);
    guint32 node_size = read_varint32(&reader, NODE_SIZE_MAX);
    if (segments > 0 && node_size >= NODE_SIZE_MIN) {
        config->segments = segments;
        config->node_size = node_size;
    }
}

static gboolean open_segments(Index *index, Slice state, GError **error)
{
    const IndexConfig *config = &index->config;
    Reader reader = checked_state(state);
    guint32 segments = read_varint32(&reader, G_MAXUINT32);
    guint32 node_size = read_varint32(&reader, G_MAXUINT32);
    if (!reader.failed && (segments != config->segments || node_size != config->node_size))
        return fail(error, ERROR_DAMAGED, "%s was made with index_segments=%u and node_size=%u",
                    config->directory, segments, node_size);

    /* A state that makes no sense may be of a later version, which the first file then tells. */
    for (guint number = 0; number < config->segments; number++) {
        Tree *tree = tree_open(config, index->cache, number, &reader, error);
        if (!tree)
            return FALSE;
        add_segment(index, tree);
    }
    return reader_finished(&reader) ||
           fail(error, ERROR_DAMAGED, "%s: the saved state is too long", config->directory);
}

Index *index_open(const IndexConfig *config, Slice state, GError **error)
{
    g_autoptr(Index) index = index_without_segments(config, error);
    if (!index)
        return NULL;
    g_autoptr(GError) cause = NULL;
    if (open_segments(index, state, &cause))
        return g_steal_pointer(&index);
    fail(error, error_is(cause, ERROR_TOO_NEW) ? ERROR_TOO_NEW : ERROR_INDEX_DAMAGED, "%s",
         cause->message);
    return NULL;
}

gboolean index_save(Index *index, GByteArray *state, GError **error)
{
    if (index->config.read_only)
        return fail_errno(error, EROFS, "cannot save the index in %s", index->config.directory);
    if (!index_drain(index, error) || !node_cache_commit(index->cache, error))
        return FALSE;
    g_autoptr(GByteArray) body = g_byte_array_new();
    append_varint(body, index->config.segments);
    append_varint(body, index->config.node_size);
    for (guint number = 0; number < index->segments->len; number++) {
        if (!tree_save(index_tree(index, number), body, error))
            return FALSE;
    }
    append_bytes(state, slice_of_array(body));
    append_fixed(state, checksum32(slice_of_array(body), 0), STATE_CHECKSUM_LENGTH);
    return TRUE;
}

void index_free(Index *index)
{
    if (index->updaters)
        g_thread_pool_free(index->updaters, FALSE, TRUE);
    g_ptr_array_unref(index->segments);
    node_cache_free(index->cache);
    g_free(index);
}

static void enqueue(Index *index, Slice key, const Update *update)
{
    g_assert(key.length <= KEY_MAX_LENGTH);
    KeyPlace place = segment_place(key, index->config.segments);
    update_queue_push(segment_at(index, place.segment)->queue, key, place.hash, update);
}

void index_put(Index *index, Slice key, const RecordInfo *record)
{
    enqueue(index, key, &(Update){.kind = UPDATE_PUT, .record = *record});
}

void index_move(Index *index, Slice key, LogPosition from, LogPosition to)
{
    enqueue(index, key, &(Update){.kind = UPDATE_MOVE, .from = from, .record.position = to});
}

void index_drop(Index *index, Slice key)
{
    enqueue(index, key, &(Update){.kind = UPDATE_DROP});
}

gboolean index_drain(Index *index, GError **error)
{
    g_autofree guint64 *tickets = g_new0(guint64, index->segments->len);
    for (guint number = 0; number < index->segments->len; number++)
        tickets[number] = update_queue_hurry(segment_at(index, number)->queue);
    for (guint number = 0; number < index->segments->len; number++)
        update_queue_wait(segment_at(index, number)->queue, tickets[number]);
    return node_cache_check(index->cache, error);
}

/* Readers check for a break after they have read, since what they read may lack updates that a
 * break meanwhile has discarded. */

gboolean index_find(Index *index, Slice key, RecordInfo *record, gboolean *found, GError **error)
{
    KeyPlace place = segment_place(key, index->config.segments);
    return segment_find(segment_at(index, place.segment), key, place.hash, record, found, error) &&
           node_cache_check(index->cache, error);
}

gboolean index_scan(Index *index, Slice prefix, Slice from, guint limit, IndexVisitor visit,
                    void *data, GError **error)
{
    return scan_segments(index->segments, prefix, from, limit, visit, data, error) &&
           node_cache_check(index->cache, error);
}

gboolean index_is_broken(Index *index)
{
    return !node_cache_check(index->cache, NULL);
}

gboolean index_count(Index *index, guint64 counts[HINT_KINDS], GError **error)
{
    if (!index_drain(index, error))
        return FALSE;
    for (guint kind = 0; kind < HINT_KINDS; kind++) {
        counts[kind] = 0;
        for (guint number = 0; number < index->segments->len; number++)
            counts[kind] += index_tree(index, number)->counts[kind];
    }
    return TRUE;
}

void index_shed(Index *index)
{
    node_cache_shed(index->cache);
    malloc_trim(0);
}

guint64 index_disk_bytes(Index *index)
{
    guint64 bytes = 0;
    for (guint number = 0; number < index->segments->len; number++)
        bytes += index_tree(index, number)->disk_bytes;
    return bytes;
}

IndexStats index_stats(Index *index)
{
    IndexStats stats = {.cache = node_cache_stats(index->cache)};
    for (guint number = 0; number < index->segments->len; number++)
        stats.queued_updates += update_queue_length(segment_at(index, number)->queue);
    return stats;
}

typedef struct {
    guint segments;
    guint segment;
    IndexAuditor audit;
    void *data;
} Audit;

static gboolean audit_entry(void *data, Slice key, const IndexEntry *entry)
{
    const Audit *audit = data;
    if (audit->audit)
        audit->audit(audit->data, key, &entry->record, entry->values);
    return segment_place(key, audit->segments).segment == audit->segment;
}

gboolean index_verify(Index *index, IndexAuditor audit, void *data, GError **error)
{
    if (!index_drain(index, error))
        return FALSE;
    for (guint number = 0; number < index->segments->len; number++) {
        Audit context = {index->segments->len, number, audit, data};
        if (!tree_verify(index_tree(index, number), audit_entry, &context, error))
            return FALSE;
    }
    return TRUE;
}
