/* The indexed journal: one file of records, numbered from 0 in the order they were added, and one
 * piece of metadata that can be overwritten. Changes become visible and durable together, at a
 * commit. Any number of threads and processes may read while one writes.
 *
 * The file. Integers are encoded as in base/bytes.h.
 *
 *      0  slot 0
 *   4096  slot 1
 *   8192  blocks, back to back, never changed once they are committed
 *
 * A slot names a commit. The valid slot with the higher number is the state of the journal.
 *
 *    0  24  file header of kind "JRNL"; its identifier is the number of the commit
 *   24   8  offset of the root block; 0 in commit 0, which is the empty journal
 *   32   4  length of the root block, which is the last block of its commit
 *   36   4  checksum32 of bytes 0 to 35, seed 0
 *
 * A block:
 *
 *    0   8  hash64 of the rest of the block, seeded with the block's offset
 *    8   1  Compression
 *    9      varint length of the content when expanded, then the content as stored
 *
 * Its content depends on what refers to it. A place is two varints, offset and length, and always
 * lies before the block that holds it.
 *
 *   root      the place of the metadata (0, 0 if it is empty), then branches
 *   index     branches, each one lower than the branch that leads here
 *   records   one blob for each record
 *   metadata  the bytes themselves
 *
 * A branch is a varint height, a varint count of the records below it, and a place: at height 0 of
 * a records block, and otherwise of an index block. Branches are in record order. When 32 of one
 * height have gathered in the root they move to an index block, so the root stays short and a
 * look-up reads one block for each power of 32.
 *
 * The records "a" and "bc", committed without metadata, make these two blocks:
 *
 *   8192  (hash) 00 05  01 61 02 62 63            records
 *   8207  (hash) 00 07  00 00  00 02 80 40 0f     root: height 0, 2 records, at 8192, 15 bytes
 *
 * What keeps a commit whole:
 *
 *   J1  The writer holds the lock on byte 2^63 - 1 from its first change to the end of its commit,
 *       and reads the slots again once it has it. Readers take no lock.
 *   J2  The slots of commit 0 and the file's name are synced before any block is written. Until
 *       then the file holds only their bytes or zeros, and reads as empty.
 *   J3  Blocks are synced before a slot names them.
 *   J4  A commit writes and syncs one slot, then the other, and the slot that it is based on goes
 *       last. So a crash leaves one valid, and damage to one later does not undo the commit.
 *   J5  A root is not compressed, and directly follows the metadata if its commit set that. So it
 *       can be found without a slot, should a later commit be damaged. */
#pragma once

#include "base/disk.h"

/* Of a record, and of the metadata. */
enum {
    JOURNAL_MAX_LENGTH = 64 * 1024 * 1024
};

typedef enum {
    JOURNAL_READ,
    JOURNAL_WRITE, /* creates the file if it is absent */
    /* Reads the latest commit whose root and metadata are intact. Of those before the last, only
     * one that set the metadata counts. Such a journal is not to be refreshed. */
    JOURNAL_SALVAGE,
} JournalMode;

typedef struct Journal Journal;

/* `disk` must outlive the journal. A file that is something else (ERROR_DAMAGED) or of a newer
 * format (ERROR_TOO_NEW) is left untouched. */
Journal *journal_open(const Disk *disk, const char *path, JournalMode mode, GError **error);

/* Rolls back what is not committed. */
void journal_close(Journal *journal);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Journal, journal_close)

const char *journal_path(const Journal *journal);

/* Reading, from any thread. It shows the last commit that this Journal has made or refreshed to,
 * and never a change that is not committed. Damage gives ERROR_DAMAGED, with the offset. */

/* Moves on to the file's last commit, whoever made it. */
gboolean journal_refresh(Journal *journal, GError **error);

guint64 journal_count(Journal *journal);

/* Replaces what `to` holds with the record. ERANGE if there is none of that number. */
gboolean journal_read(Journal *journal, guint64 number, GByteArray *to, GError **error);

/* The caller frees it. */
GByteArray *journal_metadata(Journal *journal, GError **error);

/* Writing, from one thread at a time; other writers open a Journal of their own. A call that fails
 * rolls back every change since the last commit. */

/* Waits for the lock and refreshes, unless the lock is held already. The first change does so
 * unasked: call this to base a change on what the journal holds. */
gboolean journal_begin(Journal *journal, GError **error);

/* Sets `number`, which may be NULL, to the one that the record will have. Records go to the file
 * as blocks fill up, so a commit of any size takes bounded memory. EFBIG if it is too long. */
gboolean journal_add(Journal *journal, Slice record, guint64 *number, GError **error);
gboolean journal_set_metadata(Journal *journal, Slice metadata, GError **error);

/* Makes the changes durable and lets go of the lock. After a failure or a crash, the file holds
 * either all of them or none. */
gboolean journal_commit(Journal *journal, GError **error);

/* Drops the changes, gives their room back and lets go of the lock. */
void journal_rollback(Journal *journal);
