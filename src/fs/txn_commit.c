/* Turning a transaction into one batch (invariant I10), and taking note once that is logged. */
#include "fs/cleanup.h"
#include "fs/content.h"
#include "fs/txn.h"

/* A directory that gains thousands of files a second would otherwise double what they log. */
enum {
    DIRECTORY_TIMES_INTERVAL_MS = 10
};

typedef enum {
    PLAN_NOTHING,
    PLAN_DEFER,
    PLAN_LINKS_ONLY,
    PLAN_RECORD,
    PLAN_REMOVAL,
} Plan;

static Plan plan_for(const Touch *touch)
{
    const Inode *inode = touch->inode;
    const Fs *fs = inode->fs;
    if (touch->level == LOG_NOTHING)
        return PLAN_NOTHING;
    if (!inode->now.attributes.links)
        return inode->is_orphan ? PLAN_NOTHING : PLAN_REMOVAL;
    if (touch->level == LOG_ALL)
        return PLAN_RECORD;
    if (inode->damaged)
        return PLAN_NOTHING;
    if (touch->level == LOG_TIMES && !fs->options->sync_writes &&
        fs_timer_ms(fs) - inode->logged_ms < DIRECTORY_TIMES_INTERVAL_MS)
        return PLAN_DEFER;
    if (!inode->is_deferred || inode_is_directory(inode))
        return PLAN_RECORD;
    if (touch->level == LOG_LINKS)
        return PLAN_LINKS_ONLY;
    return inode_is_held(inode) ? PLAN_DEFER : PLAN_RECORD;
}

static void stage_names(Txn *txn, Batch *batch)
{
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, txn->names);
    for (const NameChange *change; g_hash_table_iter_next(&iterator, (void **)&change, NULL);) {
        const Inode *inode = change->inode;
        Key key;
        key_of_entry(&key, change->parent, change->name);
        if (!inode)
            batch_delete(batch, key_slice(&key));
        else if (inode->now.place.linked)
            batch_put(batch, &(Put){key_slice(&key),
                                    .hint = hint_of_file(inode->ino, inode->now.attributes.mode,
                                                         HINT_LINKED)});
    }
}

static gboolean stage_removal(Touch *touch, Batch *batch, GError **error)
{
    Inode *inode = touch->inode;
    /* The kernel may open a file that it looked up before the file lost its name. */
    touch->lives_on = inode->handles ||
                      (!inode_has_expired(inode) && nodes_contain(inode->fs->nodes, inode->ino));
    if (!inode->has_record)
        return TRUE;
    if (inode->logged.place.linked) {
        Key key;
        key_of_inode(&key, inode->ino);
        batch_delete(batch, key_slice(&key));
    }
    return content_stage_removal(inode, touch->lives_on, batch, error);
}

static void take_links(InodeState *state, const Inode *inode)
{
    state->attributes.links = inode->now.attributes.links;
    state->attributes.ctime = inode->now.attributes.ctime;
}

static gboolean stage(Touch *touch, Plan plan, Batch *batch, GError **error)
{
    Inode *inode = touch->inode;
    if (plan == PLAN_RECORD)
        return content_stage(inode, batch, error);
    if (plan == PLAN_LINKS_ONLY) {
        InodeState state = inode->logged;
        take_links(&state, inode);
        return content_stage_unchanged(inode, &state, batch, error);
    }
    return plan != PLAN_REMOVAL || stage_removal(touch, batch, error);
}

static void note_done(const Touch *touch, Plan plan)
{
    Inode *inode = touch->inode;
    switch (plan) {
    case PLAN_NOTHING:
        break;
    case PLAN_DEFER:
        inode_defer(inode);
        break;
    case PLAN_LINKS_ONLY:
        take_links(&inode->logged, inode);
        break;
    case PLAN_RECORD:
        if (touch->before.place.name != inode->now.place.name)
            nodes_move(inode->fs->nodes, inode->ino, &inode->now.place);
        content_note_logged(inode);
        inode_note_logged(inode);
        break;
    case PLAN_REMOVAL:
        content_note_removed(inode);
        (touch->lives_on ? inode_orphan : inode_bury)(inode);
        break;
    }
}

static void announce(Txn *txn)
{
    for (guint i = 0; i < txn->touched->len; i++) {
        const Touch *touch = txn->touched->pdata[i];
        if (touch->level != LOG_NOTHING && !touch->is_new)
            fs_announce(txn->fs, touch->inode->ino, NULL);
    }
    if (!txn->names)
        return;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, txn->names);
    for (const NameChange *change; g_hash_table_iter_next(&iterator, (void **)&change, NULL);)
        fs_announce(txn->fs, change->parent, change->name);
}

gboolean txn_commit(Txn *txn, GError **error)
{
    Fs *fs = txn->fs;
    GPtrArray *touched = txn->touched;
    g_autoptr(Batch) batch = batch_new(fs->options->compress);
    if (txn->frees_space)
        batch_allow_reserve(batch);
    if (txn->names)
        stage_names(txn, batch);
    g_autofree Plan *plans = g_new(Plan, touched->len);
    for (guint i = 0; i < touched->len; i++) {
        plans[i] = plan_for(touched->pdata[i]);
        if (!stage(touched->pdata[i], plans[i], batch, error))
            return FALSE;
    }
    if (txn->cut.content_id)
        cleanup_mark(batch, &txn->cut);
    if (!fs_log(fs, batch, error))
        return FALSE;

    txn->committed = TRUE;
    for (guint i = 0; i < touched->len; i++)
        note_done(touched->pdata[i], plans[i]);
    if (txn->cut.content_id)
        cleanup_start(fs, &txn->cut);
    if (txn->announced)
        announce(txn);
    return TRUE;
}

gboolean txn_log_inode(Inode *inode, GError **error)
{
    g_auto(Txn) txn = txn_begin(inode->fs);
    txn_touch(&txn, inode, LOG_ALL);
    /* It only replaces a record. On a full disk that may be the times that a delete has left. */
    txn.frees_space = inode->has_record && !inode->dirty_bytes;
    if (inode->created_key) {
        g_autoptr(Inode) parent =
            (Inode *)soft_cache_poll(inode->fs->inodes, inode->now.place.parent);
        if (parent && parent->is_deferred)
            txn_touch(&txn, parent, LOG_TIMES);
    }
    return txn_commit(&txn, error);
}
