#include "base/error.h"
#include "fs/chunks.h"
#include "fs/cleanup.h"
#include "fs/content.h"

static guint64 logged_content_id(const Inode *inode)
{
    return inode->has_record ? inode->logged.attributes.content_id : 0;
}

/* Gives the file a content id, and so moves chunk 0 out of its record. */
static gboolean promote(Inode *inode, GError **error)
{
    if (inode->now.attributes.content_id)
        return TRUE;
    if (!content_dirty_chunk(inode, 0, error))
        return FALSE;
    inode->now.attributes.content_id = store_unique_id(inode->fs->store);
    return TRUE;
}

static gboolean outgrew_record(const Inode *inode)
{
    guint64 second = 1;
    for (GTreeNode *node = inode->dirty ? g_tree_lower_bound(inode->dirty, &second) : NULL; node;
         node = g_tree_node_next(node)) {
        if (((const DirtyChunk *)g_tree_node_value(node))->bytes->len)
            return TRUE;
    }
    return FALSE;
}

/* Keeps the logged bytes of a chunk for the guard to put back, unless it has them. */
static gboolean stage_undo(Inode *inode, const Cleanup *guard, guint64 number, Batch *batch,
                           GError **error)
{
    StoreEntry kept = {0};
    return chunk_load(inode->fs, guard->undo_id, number, STORE_KEY_ONLY, &kept, error) &&
           (kept.found || chunk_stage_copy(inode->fs, batch, number, guard->content_id,
                                           guard->undo_id, HOLE_IS_EMPTY_VALUE, error));
}

/* With a `guard`, chunks that the record points to are copied first. */
static gboolean stage_dirty(Inode *inode, const Cleanup *guard, Batch *batch, GError **error)
{
    for (GTreeNode *node = inode->dirty ? g_tree_node_first(inode->dirty) : NULL; node;
         node = g_tree_node_next(node)) {
        const DirtyChunk *chunk = g_tree_node_value(node);
        if (guard && chunk->number < guard->from &&
            !stage_undo(inode, guard, chunk->number, batch, error))
            return FALSE;
        chunk_stage(batch, inode->now.attributes.content_id, chunk->number,
                    slice_of_array(chunk->bytes));
    }
    return TRUE;
}

gboolean content_spill(Inode *inode, GError **error)
{
    Fs *fs = inode->fs;
    if (!promote(inode, error))
        return FALSE;
    g_autoptr(Batch) batch = batch_new(fs->options->compress);
    Cleanup guard = inode->guard;
    if (!guard.content_id) {
        guard = cleanup_of_all(inode->now.attributes.content_id);
        if (guard.content_id == logged_content_id(inode)) {
            guard.from = chunks_of(inode->logged.attributes.size);
            guard.undo_id = store_unique_id(fs->store);
        }
        cleanup_mark(batch, &guard);
    }
    if (!stage_dirty(inode, &guard, batch, error) || !fs_log(fs, batch, error))
        return FALSE;
    inode->guard = guard;
    content_forget_dirty(inode);
    return TRUE;
}

/* Removes a marker whose work is no longer wanted. Its copies become content of no file. */
static void stage_dismissal(Batch *batch, const Cleanup *marked)
{
    cleanup_unmark(batch, marked);
    Cleanup copies = cleanup_of_all(marked->undo_id);
    if (marked->undo_id)
        cleanup_mark(batch, &copies);
}

static void note_dismissed(Fs *fs, Cleanup marked)
{
    cleanup_cancel(fs, marked.content_id);
    Cleanup copies = cleanup_of_all(marked.undo_id);
    if (marked.undo_id)
        cleanup_start(fs, &copies);
}

/* The marker that the content of the record has, or NULL. */
static const Cleanup *marker_of_logged(const Inode *inode)
{
    guint64 content_id = logged_content_id(inode);
    return inode->guard.content_id == content_id ? &inode->guard
                                                 : cleanup_find(inode->fs, content_id);
}

/* Disowns the content that the record points to. */
static void stage_abandonment(const Inode *inode, Batch *batch)
{
    const Cleanup *marked = marker_of_logged(inode);
    Cleanup all = cleanup_of_all(logged_content_id(inode));
    if (marked)
        stage_dismissal(batch, marked);
    cleanup_mark(batch, &all);
}

static Cleanup note_abandoned(const Inode *inode)
{
    const Cleanup *marked = marker_of_logged(inode);
    if (marked)
        note_dismissed(inode->fs, *marked);
    return cleanup_of_all(logged_content_id(inode));
}

static gboolean replaces_content(const Inode *inode)
{
    guint64 logged_id = logged_content_id(inode);
    return logged_id && logged_id != inode->now.attributes.content_id;
}

static void stage_record(const Inode *inode, const InodeState *state, Slice value, gboolean lost,
                         Batch *batch)
{
    const Attributes *attributes = &state->attributes;
    g_autoptr(GByteArray) meta = g_byte_array_new();
    if (!inode->damaged)
        attributes_encode(attributes, meta);
    Key key;
    inode_record_key(inode, state, &key);
    Put put = {
        .key = key_slice(&key),
        .meta = slice_of_array(meta),
        .value = value,
        .hint = hint_of_file(inode->ino, attributes->mode, state->place.linked ? HINT_INODE : 0),
        .expires_ms = attributes_expiry_ms(attributes),
    };
    (lost || inode->damaged ? batch_put_lost : batch_put)(batch, &put);
}

/* A file whose value is damaged can still be renamed or changed: the damage goes with it. */
gboolean content_stage_unchanged(Inode *inode, const InodeState *state, Batch *batch,
                                 GError **error)
{
    const Attributes *logged = &inode->logged.attributes;
    g_auto(StoreEntry) entry = {0};
    g_autoptr(GError) failure = NULL;
    Key key;
    inode_record_key(inode, &inode->logged, &key);
    if (!logged->content_id && logged->blocks &&
        !store_load(inode->fs->store, key_slice(&key), STORE_VALUE | STORE_EXPIRED_TOO, &entry,
                    &failure) &&
        !error_is(failure, ERROR_DAMAGED))
        return fail_with(error, failure);
    stage_record(inode, state, entry.value, failure != NULL, batch);
    return TRUE;
}

gboolean content_stage(Inode *inode, Batch *batch, GError **error)
{
    if (outgrew_record(inode) && !promote(inode, error))
        return FALSE;
    if (inode->guard.content_id)
        stage_dismissal(batch, &inode->guard);
    if (replaces_content(inode))
        stage_abandonment(inode, batch);

    const DirtyChunk *first = content_find_dirty(inode, 0);
    Slice value = {0};
    if (inode->now.attributes.content_id) {
        if (!stage_dirty(inode, NULL, batch, error))
            return FALSE;
    } else if (first) {
        value = slice_of_array(first->bytes);
    } else if (inode->inline_value == INLINE_IN_RECORD) {
        return content_stage_unchanged(inode, &inode->now, batch, error);
    }
    stage_record(inode, &inode->now, value, FALSE, batch);
    return TRUE;
}

void content_note_logged(Inode *inode)
{
    if (inode->guard.content_id)
        note_dismissed(inode->fs, inode->guard);
    inode->guard = (Cleanup){0};
    if (replaces_content(inode)) {
        Cleanup all = note_abandoned(inode);
        cleanup_start(inode->fs, &all);
    }
    content_forget_dirty(inode);
    inode->inline_value = INLINE_IN_RECORD;
}

gboolean content_stage_removal(Inode *inode, gboolean lives_on, Batch *batch, GError **error)
{
    const Attributes *attributes = &inode->now.attributes;
    /* The removal's marker replaces any other, which would show its readers what that one hid. */
    if (lives_on && !cleanup_finish(inode->fs, attributes->content_id, error))
        return FALSE;
    if (logged_content_id(inode))
        stage_abandonment(inode, batch);
    if (!lives_on || attributes->content_id || !attributes->blocks)
        return TRUE;

    /* The value is about to go with the record. Failing to save it stops the delete only if the
     * file is open and a later try could still save it. */
    g_autoptr(GError) failure = NULL;
    if (content_dirty_chunk(inode, 0, &failure))
        inode_defer(inode);
    return !failure || !inode->handles || error_is(failure, ERROR_DAMAGED) ||
           fail_with(error, failure);
}

void content_note_removed(Inode *inode)
{
    if (inode->inline_value == INLINE_IN_RECORD) {
        gboolean saved = content_find_dirty(inode, 0) || inode->logged.attributes.blocks == 0;
        inode->inline_value = saved ? INLINE_EMPTY : INLINE_LOST;
    }
    if (!logged_content_id(inode))
        return;
    Cleanup all = note_abandoned(inode);
    if (replaces_content(inode))
        cleanup_start(inode->fs, &all);
    else
        inode->guard = all;
}
