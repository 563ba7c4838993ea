/* Cleanups: chunks are too many to delete in the batch that disowns them, so that batch logs a
 * marker, and the work follows in steps. The marker goes last, so after a crash it is taken up
 * again (invariant I11). A content id has one marker at most. Until it is done, readers see the
 * content as it will be, and writers finish it first. */
#pragma once

#include "fs/fs_private.h"
#include "fs/keys.h"

GTree *cleanups_new(void);

/* Takes up the markers in the log. */
gboolean cleanups_load(Fs *fs, GError **error);

Cleanup cleanup_of_all(guint64 content_id);

/* Add the marker to a batch, and its removal. */
void cleanup_mark(Batch *batch, const Cleanup *cleanup);
void cleanup_unmark(Batch *batch, const Cleanup *cleanup);

/* For one whose marker is logged: has the janitor do it, in place of any for that content id. */
void cleanup_start(Fs *fs, const Cleanup *cleanup);

/* Forgets the one for `content_id`, whose marker is gone. */
void cleanup_cancel(Fs *fs, guint64 content_id);

/* NULL if none is owed. */
const Cleanup *cleanup_find(Fs *fs, guint64 content_id);

/* Does a bounded piece of some cleanup. There must be one. */
gboolean cleanup_step(Fs *fs, GError **error);

gboolean cleanup_finish(Fs *fs, guint64 content_id, GError **error);
gboolean cleanup_finish_all(Fs *fs, GError **error);
