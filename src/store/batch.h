/* A batch: changes to one or more keys that reach the log whole or not at all, in the order they
 * were added. It copies what it is given. Not thread-safe. */
#pragma once

#include "base/compress.h"
#include "log/record.h"

/* Past this, store_apply fails with EFBIG. */
#define BATCH_MAX_BYTES (256 * MIB)

typedef struct Batch Batch;

typedef struct {
    Slice key;   /* 1 to KEY_MAX_LENGTH bytes */
    Slice meta;  /* up to META_MAX_LENGTH; can be read without the value */
    Slice value; /* up to VALUE_MAX_LENGTH; may be empty */
    Hint hint;
    gint64 expires_ms; /* since 1970; 0 for never */
} Put;

Batch *batch_new(Compression compression);
void batch_free(Batch *batch);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Batch, batch_free)

/* A part that breaks its limit makes store_apply refuse the whole batch. */
void batch_put(Batch *batch, const Put *put);
void batch_delete(Batch *batch, Slice key);

/* Logs the key's metadata with a value that reads as damaged: for an entry that must be moved or
 * changed although its value is lost. */
void batch_put_lost(Batch *batch, const Put *put);

/* Lets the batch use the room that is held back on a full disk. For changes that free space. */
void batch_allow_reserve(Batch *batch);

/* Compare-and-set: the batch fails with ECANCELED unless `key`'s newest record is at `position`. */
void batch_require(Batch *batch, Slice key, LogPosition position);

guint batch_count(const Batch *batch);
gsize batch_bytes(const Batch *batch);

/* The rest is for the LogAppender. */

gboolean batch_check(const Batch *batch, GError **error);
gboolean batch_may_use_reserve(const Batch *batch);
gboolean batch_requirement(const Batch *batch, Slice *key, LogPosition *position);

/* The record at `index`, without a sequence number. It points into the batch. */
Record batch_record(const Batch *batch, guint index);
