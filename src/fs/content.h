/* The bytes of a file.
 *
 * A write goes into dirty chunks in memory. When the file is logged, they go into one batch with
 * its record, so the log only ever shows whole writes.
 *
 * A file that is being replaced, or has no name, may outgrow memory while its record must not
 * change. Its dirty chunks are then "spilled" to the log under a guard: a Cleanup marker that would
 * take them away again. New content has a fresh content id, and its guard deletes all of that. If
 * the record already points to the content id, the guard deletes what lies past the logged size and
 * puts back copies of the chunks that were overwritten. The batch that logs the record removes the
 * guard; a crash before it leaves the guard to do its work. That is promise 3 at any size.
 *
 * Invariant: as the record describes it, a file has no bytes stored past its size. */
#pragma once

#include "fs/inode.h"

/* Reading: content_read.c */

/* The range lies within the file's size. */
gboolean content_read(Inode *inode, guint8 *to, gsize length, guint64 offset, GError **error);

/* The first chunk from `number` on that holds data, or that is a hole; CHUNK_END if none does. */
gboolean content_seek(Inode *inode, gboolean data, guint64 *number, GError **error);

/* The chunk as the log has it, in `entry->value`. */
gboolean content_load_chunk(Inode *inode, guint64 number, StoreEntry *entry, GError **error);

/* Changing, in memory: content.c */

typedef struct {
    guint64 number;
    GByteArray *bytes; /* none for a hole */
} DirtyChunk;

DirtyChunk *content_find_dirty(const Inode *inode, guint64 number);

/* Makes a chunk dirty, with the bytes that it has. */
DirtyChunk *content_dirty_chunk(Inode *inode, guint64 number, GError **error);

/* Raises the size if need be. After a failure the file is as it was. */
gboolean content_write(Inode *inode, Slice bytes, guint64 offset, GError **error);

/* Makes a hole of the bytes from `start` up to `end`. With `cut` NULL, all of that is done in dirty
 * chunks and spills. Otherwise the stored chunks that must go are left to the Cleanup that it is
 * set to, which must be logged with the record; its content id is 0 if there are none. */
gboolean content_punch(Inode *inode, guint64 start, guint64 end, Cleanup *cut, GError **error);

/* Makes the file empty, with no content id. */
void content_reset(Inode *inode);

/* Forgets the dirty chunks, and lets the guard do its work. */
void content_discard(Inode *inode);
void content_forget_dirty(Inode *inode);

/* Logging: content_log.c */

gboolean content_spill(Inode *inode, GError **error);

/* Adds to `batch` the record of `inode` as it is now, with its dirty chunks. Once that is in the
 * log, and before inode_note_logged, call content_note_logged. */
gboolean content_stage(Inode *inode, Batch *batch, GError **error);
void content_note_logged(Inode *inode);

/* Adds the record as the log has it, but with other attributes. */
gboolean content_stage_unchanged(Inode *inode, const InodeState *state, Batch *batch,
                                 GError **error);

/* The same two steps for a file that has lost its last name. If it `lives_on`, it can be read until
 * it is buried. */
gboolean content_stage_removal(Inode *inode, gboolean lives_on, Batch *batch, GError **error);
void content_note_removed(Inode *inode);
