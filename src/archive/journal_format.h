/* Encodes and decodes the parts of a journal file, which journal.h specifies. */
#pragma once

#include "archive/journal.h"
#include "base/compress.h"
#include "base/file_header.h"

enum {
    JOURNAL_SLOT_LENGTH = FILE_HEADER_LENGTH + 16,
    JOURNAL_SLOT_SPACING = 4096,
    JOURNAL_SLOTS_LENGTH = JOURNAL_SLOT_SPACING + JOURNAL_SLOT_LENGTH,
    JOURNAL_FIRST_BLOCK = 2 * JOURNAL_SLOT_SPACING,
    JOURNAL_FAN_OUT = 32,
    JOURNAL_MAX_ROOT_LENGTH = 16 * 1024,
    JOURNAL_MAX_CONTENT = JOURNAL_MAX_LENGTH + VARINT_MAX_LENGTH,
};

/* Where a block lies. A length of 0 stands for no block. */
typedef struct {
    guint64 offset;
    guint32 length;
} JournalPlace;

typedef struct {
    guint32 height;
    guint64 records;
    JournalPlace place;
} JournalBranch;

/* Slots */

typedef struct {
    guint64 commit;
    JournalPlace root;
} JournalSlot;

void journal_slot_encode(const JournalSlot *slot, guint8 to[JOURNAL_SLOT_LENGTH]);

/* The start of an empty journal. */
void journal_slots_encode_empty(guint8 to[JOURNAL_SLOTS_LENGTH]);

/* Finds the journal's state, and which slot holds it. `start` is the start of the file: more than
 * JOURNAL_SLOTS_LENGTH bytes of it, unless it has no more. */
gboolean journal_slots_decode(Slice start, const char *path, JournalSlot *slot, guint *index,
                              GError **error);

/* Blocks */

/* Replaces what `to` holds with the block, as it must be to lie at `offset`. Returns the
 * compression that was used, which is none where `method` did not pay. */
Compression journal_block_encode(Slice content, Compression method, guint64 offset, GByteArray *to);

/* The content of a block that was read from `offset`, or NULL if it is invalid. */
GByteArray *journal_block_decode(Slice block, guint64 offset);

/* Roots and index blocks */

typedef struct {
    JournalPlace metadata;
    GArray *branches; /* JournalBranch */
    guint64 records;  /* below all the branches */
} JournalRoot;

JournalRoot *journal_root_new(void);
JournalRoot *journal_root_copy(const JournalRoot *root);
void journal_root_free(JournalRoot *root);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(JournalRoot, journal_root_free)

void journal_root_encode(const JournalRoot *root, GByteArray *to);

/* NULL if the content of the root block at `offset` is invalid. */
JournalRoot *journal_root_decode(Slice content, guint64 offset);

/* The length of the block that `bytes`, read from `offset`, start with, if it is intact, is not
 * compressed, and starts as the root of a commit that set the metadata. Otherwise 0. */
guint32 journal_root_measure(Slice bytes, guint64 offset);

void journal_branch_encode(const JournalBranch *branch, GByteArray *to);

/* The branches in the index block that `parent` leads to, or NULL if its content is invalid. */
GArray *journal_index_decode(Slice content, const JournalBranch *parent);
