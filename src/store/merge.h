/* One round of compaction: merges the live records of several sealed log files into a new one,
 * keeping invariants I6 to I8.
 *
 *  1. Copy each record that the index names as its key's newest, with its own sequence number.
 *  2. Seal the copy, and sync the active file: it holds what made the other records dead.
 *  3. Commit a manifest that lists the copy in place of the sources.
 *  4. Move the entries by compare-and-set, and wait until the index has done it.
 *  5. Retire the sources.
 *
 * A failure or a crash before step 3 leaves only a file that is not listed. A live record that is
 * damaged is copied as a RECORD_LOST, which goes on hiding older ones, and its file is kept in
 * damaged/. A file in which some keys cannot be told fails the round with ERROR_DAMAGED. */
#pragma once

#include <stdatomic.h>

#include "store/store.h"

typedef struct {
    const ManifestFile *sources;
    guint source_count;
    const atomic_bool *give_up; /* ends the round early, with ECANCELED; may be NULL */

    /* Results */
    guint64 copied_bytes;
    guint32 unreadable_file; /* the source behind an ERROR_DAMAGED */
    guint32 refused_file;    /* the source that met an EIO, or could not be kept in damaged/ */
} Merge;

/* The caller has the Compactor's turn and is inside the gate. */
gboolean merge_run(Store *store, Merge *merge, GError **error);
