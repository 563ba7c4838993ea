/* Each Segment has a cursor that reads ahead in rounds. A round copies some keys from the queue,
 * then walks the tree and lays those over it. No lock is held between rounds, so the visitor holds
 * nobody up, and the work is in proportion to the limit and to the tombstones on the way. */
#include "index/scan.h"

enum {
    ROUND_MAX_KEYS = 256,
    ROUND_EXTRA_EFFECTS = 4
};

typedef struct {
    Slice key;
    RecordInfo record;
} Found;

typedef struct {
    Segment *segment;
    Slice prefix;
    GByteArray *resume; /* the key that the next round starts at */
    gboolean last_round;

    /* Of the current round. */
    Arena keys;
    guint wanted;
    GArray *effects; /* KeyEffect */
    guint next_effect;
    const Slice *horizon; /* the queue was not read from this key on; NULL if it was to the end */
    GArray *found;        /* Found */
    guint next_found;
} Cursor;

static void resume_at(Cursor *cursor, Slice key)
{
    g_byte_array_set_size(cursor->resume, 0);
    append_bytes(cursor->resume, key);
    cursor->last_round = FALSE;
}

/* Takes the effects on keys below `key`, which the tree lacks; or with NULL, all that are left.
 * Returns the effect on `key` itself, if there is one. */
static const Update *take_effects(Cursor *cursor, const Slice *key)
{
    while (cursor->next_effect < cursor->effects->len) {
        const KeyEffect *next = &g_array_index(cursor->effects, KeyEffect, cursor->next_effect);
        int order = key ? slice_compare(next->key, *key) : -1;
        if (order > 0)
            break;
        cursor->next_effect++;
        if (order == 0)
            return &next->effect;
        Found found = {.key = next->key};
        if (update_overlay(&next->effect, &found.record, FALSE) && !found.record.tombstone)
            g_array_append_val(cursor->found, found);
    }
    return NULL;
}

static gboolean visit_tree_entry(void *data, Slice key, const IndexEntry *entry)
{
    Cursor *cursor = data;
    if (!slice_has_prefix(key, cursor->prefix) ||
        (cursor->horizon && slice_compare(key, *cursor->horizon) >= 0))
        return FALSE;
    const Update *effect = take_effects(cursor, &key);
    if (cursor->found->len >= cursor->wanted) {
        resume_at(cursor, key);
        return FALSE;
    }
    Found found = {.record = entry->record};
    if (effect)
        update_overlay(effect, &found.record, TRUE);
    if (!found.record.tombstone) {
        found.key = arena_copy(&cursor->keys, key);
        g_array_append_val(cursor->found, found);
    }
    return TRUE;
}

static gboolean read_round(Cursor *cursor, GError **error)
{
    arena_reset(&cursor->keys);
    g_array_set_size(cursor->effects, 0);
    g_array_set_size(cursor->found, 0);
    cursor->next_effect = cursor->next_found = 0;
    cursor->last_round = TRUE;
    Slice from = arena_copy(&cursor->keys, slice_of_array(cursor->resume));

    guint most_effects = cursor->wanted + ROUND_EXTRA_EFFECTS;
    update_queue_collect(cursor->segment->queue, cursor->prefix, from, most_effects + 1,
                         &cursor->keys, cursor->effects);
    Slice horizon = {0};
    gboolean bounded = cursor->effects->len > most_effects;
    if (bounded) {
        horizon = g_array_index(cursor->effects, KeyEffect, most_effects).key;
        g_array_set_size(cursor->effects, most_effects);
    }
    cursor->horizon = bounded ? &horizon : NULL;
    gboolean walked = tree_walk(cursor->segment->tree, from, visit_tree_entry, cursor, error);
    cursor->horizon = NULL;

    if (walked && cursor->last_round) {
        take_effects(cursor, NULL);
        if (bounded)
            resume_at(cursor, horizon);
    }
    return walked;
}

/* Sets `head` to the cursor's next key, or NULL at its end. */
static gboolean peek(Cursor *cursor, const Found **head, GError **error)
{
    while (cursor->next_found == cursor->found->len && !cursor->last_round) {
        if (!read_round(cursor, error))
            return FALSE;
    }
    *head = cursor->next_found < cursor->found->len
                ? &g_array_index(cursor->found, Found, cursor->next_found)
                : NULL;
    return TRUE;
}

static gboolean merge(Cursor *cursors, guint count, guint limit, IndexVisitor visit, void *data,
                      GError **error)
{
    for (; limit > 0; limit--) {
        Cursor *owner = NULL;
        const Found *lowest = NULL;
        for (Cursor *cursor = cursors; cursor < cursors + count; cursor++) {
            const Found *head;
            cursor->wanted = MIN(limit / count, ROUND_MAX_KEYS) + 1;
            if (!peek(cursor, &head, error))
                return FALSE;
            if (head && (!lowest || slice_compare(head->key, lowest->key) < 0)) {
                lowest = head;
                owner = cursor;
            }
        }
        if (!lowest)
            break;
        /* Once the index is broken, updates leave the queue without reaching the tree. */
        if (!node_cache_check(owner->segment->tree->home.cache, error))
            return FALSE;
        visit(data, lowest->key, &lowest->record);
        owner->next_found++;
    }
    return TRUE;
}

gboolean scan_segments(const GPtrArray *segments, Slice prefix, Slice from, guint limit,
                       IndexVisitor visit, void *data, GError **error)
{
    g_autofree Cursor *cursors = g_new(Cursor, segments->len);
    for (guint i = 0; i < segments->len; i++) {
        cursors[i] = (Cursor){
            .segment = segments->pdata[i],
            .prefix = prefix,
            .resume = g_byte_array_new(),
            .effects = g_array_new(FALSE, FALSE, sizeof(KeyEffect)),
            .found = g_array_new(FALSE, FALSE, sizeof(Found)),
        };
        resume_at(&cursors[i], slice_compare(from, prefix) > 0 ? from : prefix);
    }
    gboolean merged = merge(cursors, segments->len, limit, visit, data, error);
    for (guint i = 0; i < segments->len; i++) {
        g_byte_array_unref(cursors[i].resume);
        g_array_unref(cursors[i].effects);
        g_array_unref(cursors[i].found);
        arena_clear(&cursors[i].keys);
    }
    return merged;
}
