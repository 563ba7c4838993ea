#include "index/index_updater.h"

#include "index/tree_update.h"

typedef struct {
    PendingKeys pending;
    FileStats *file_stats;
} Batch;

static void apply_put(FileStats *file_stats, const Update *put, IndexEntry *entry)
{
    if (entry->values)
        file_stats_mark_dead(file_stats, entry->record.position);
    entry->record = put->record;
    if (!put->record.tombstone)
        entry->values++;
    else if (!entry->values)
        file_stats_mark_dead(file_stats, put->record.position);
}

static void apply_move(FileStats *file_stats, const Update *move, IndexEntry *entry)
{
    LogPosition *newest = &entry->record.position;
    if (entry->values && log_position_equal(*newest, move->from)) {
        file_stats_mark_dead(file_stats, *newest);
        *newest = move->record.position;
    } else {
        file_stats_mark_dead(file_stats, move->record.position);
    }
}

static void apply_drop(FileStats *file_stats, IndexEntry *entry)
{
    /* Damage can hide a record from a rebuild, so one may be dropped that was never counted. */
    guint32 live_values = entry->record.tombstone ? 0 : 1;
    if (entry->values <= live_values)
        return;
    if (--entry->values == 0)
        file_stats_mark_dead(file_stats, entry->record.position);
}

static Slice batch_key(void *data, guint index)
{
    const Batch *batch = data;
    return batch->pending.keys[index]->key;
}

static void batch_revise(void *data, guint index, IndexEntry *entry)
{
    const Batch *batch = data;
    const QueuedUpdate *queued = batch->pending.keys[index]->first;
    for (; queued; queued = queued->next) {
        switch (queued->update.kind) {
        case UPDATE_PUT:
            apply_put(batch->file_stats, &queued->update, entry);
            break;
        case UPDATE_MOVE:
            apply_move(batch->file_stats, &queued->update, entry);
            break;
        case UPDATE_DROP:
            apply_drop(batch->file_stats, entry);
            break;
        }
    }
}

void index_updater_run(UpdateQueue *queue, Tree *tree, FileStats *file_stats)
{
    TemporaryTable *table;
    while ((table = update_queue_next(queue))) {
        Batch batch = {temporary_table_sorted(table, (Slice){0}), file_stats};
        tree_update(tree, &(TreeBatch){batch.pending.count, batch_key, batch_revise, &batch}, NULL);
    }
}
