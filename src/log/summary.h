/* A summary lists the records of one log file without their metadata and values, so that a rebuild
 * need not read the log, and so that damage to the log cannot hide which keys it touched. A block
 * is written only once the records in it are synced: the summary is also the mark that tells a torn
 * tail from damage.
 *
 * After a file header of kind "KEYS", with the log file's salt, come blocks:
 *
 *   4  checksum32 of the rest of the block, seeded with salt + the block's offset
 *   4  length of the entries
 *   4  offset in the log of the first record; the others follow without gaps
 *      entries:
 *        1  flags: RECORD_TOMBSTONE and RECORD_EXPIRES
 *           varint length of the record
 *           varint sequence number, less that of the entry before it (or 0), zigzag-coded
 *           varint expiry time in ms, if RECORD_EXPIRES
 *           varint count of bytes that the key shares with the one before it in the block
 *           blobs: the rest of the key, the hint */
#pragma once

#include "log/record.h"

#define SUMMARY_KIND "KEYS"

enum {
    SUMMARY_BLOCK_HEADER_LENGTH = 12,
    SUMMARY_BLOCK_TARGET_LENGTH = 16 * 1024,
    SUMMARY_BLOCK_MAX_LENGTH = SUMMARY_BLOCK_TARGET_LENGTH + KEY_MAX_LENGTH + RECORD_MAX_OVERHEAD,
};

/* Makes the blocks of one summary file. Not thread-safe. */
typedef struct SummaryBuilder SummaryBuilder;

/* The first block will lie at `offset`. */
SummaryBuilder *summary_builder_new(guint64 salt, guint32 offset);
void summary_builder_free(SummaryBuilder *builder);

/* Records come in the order of the log, with none left out. */
void summary_builder_add(SummaryBuilder *builder, const Record *record);

/* Ends the open block, and moves all the blocks so far to the end of `to`. */
void summary_builder_take(SummaryBuilder *builder, GByteArray *to);

typedef struct {
    guint32 length; /* of the whole block */
    guint32 next;   /* the offset in the log of the next record */
    Reader entries; /* `failed` if they are malformed */
    guint64 sequence;
    gsize key_length;
    guint8 key[KEY_MAX_LENGTH];
} SummaryBlock;

/* Checks the block at the start of `bytes`, which were read from `offset`. */
gboolean summary_block_open(SummaryBlock *block, Slice bytes, guint64 salt, guint32 offset);

/* Sets the key, sequence number and info of `record`, but for its file. FALSE at the end. */
gboolean summary_block_next(SummaryBlock *block, Record *record);
