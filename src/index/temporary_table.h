/* A TemporaryTable: updates that are not in the tree yet, by key. Not thread-safe, except that
 * threads may find and sort at once while nothing is added. */
#pragma once

#include "log/position.h"

typedef enum {
    UPDATE_DROP,
    UPDATE_MOVE,
    UPDATE_PUT,
} UpdateKind;

typedef struct {
    UpdateKind kind;
    LogPosition from;  /* of a move */
    RecordInfo record; /* of a put; a move uses only the position */
} Update;

/* Makes `record`, which holds something if `found`, what a reader is to see after `update`. Returns
 * whether there is anything. */
gboolean update_overlay(const Update *update, RecordInfo *record, gboolean found);

typedef struct QueuedUpdate {
    Update update;
    struct QueuedUpdate *next;
} QueuedUpdate;

typedef struct {
    Slice key;
    guint32 bucket;
    Update effect; /* for readers: one update that stands for all that the key has waiting */
    QueuedUpdate *first;
    QueuedUpdate *last;
} PendingKey;

typedef struct TemporaryTable TemporaryTable;

TemporaryTable *temporary_table_new(guint capacity);
void temporary_table_free(TemporaryTable *table);
void temporary_table_reset(TemporaryTable *table);

guint temporary_table_updates(const TemporaryTable *table);
gsize temporary_table_key_bytes(const TemporaryTable *table);

const PendingKey *temporary_table_find(const TemporaryTable *table, Slice key, guint32 hash);

/* Appends `update` to those of the key, and sets the key's effect. There must be room. */
void temporary_table_add(TemporaryTable *table, Slice key, guint32 hash, const Update *update,
                         const Update *effect);

typedef struct {
    const PendingKey *const *keys;
    guint count;
} PendingKeys;

/* The keys from `from` on, in order, until the table next changes. Only the keys that were added
 * since the last call have to be sorted. */
PendingKeys temporary_table_sorted(TemporaryTable *table, Slice from);
