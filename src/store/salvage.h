/* Repairs the files of a store, so that every byte of them passes its checksum again.
 *
 *  1. Keep each damaged manifest and log file in damaged/.
 *  2. Copy the records of those log files into new ones. A damaged record becomes a RECORD_LOST, or
 *     a tombstone if it was one, and so goes on hiding older records.
 *  3. Where a file has a gap, do the same for each record that the saved index places in it.
 *  4. Commit one manifest that lists the copies in place of the originals.
 *
 * All of this is done beside a read-only store, since to open it for writing would give up the
 * saved index. So a crash before step 4 leaves only files that are not listed.
 *
 * With no index to say what a gap held, any key may be out of date. Such a file stays listed, which
 * keeps everyone else from opening the store, until the caller has put right what it can. */
#pragma once

#include "store/check.h"

/* Takes the steps above, closes the check, and returns the store opened for writing. It has no
 * threads. After a failure close it without store_salvage_finish. If the check met a bad sector, it
 * fails with EIO and changes nothing. */
Store *store_salvage(StoreCheck *check, const StoreConfig *config, GError **error);

/* Makes the caller's changes durable, and drops the files that stayed listed. */
gboolean store_salvage_finish(const StoreCheck *check, Store *store, GError **error);
