/* What a leaf holds for a key.
 *
 *   1  flags: bits 0-3  length of the hint
 *             bit  4    the record is a tombstone
 *             bit  5    it expires
 *             bits 6-7  the count of value records, if that is 1, 2 or 3; else 0
 *   4  offset of the record in its log file
 *      varint number of that file
 *      varint length of the record
 *      varint count of value records, unless the flags hold it
 *      varint expiry time in ms, if it expires
 *      the hint
 *
 * An overwrite seldom changes its length, and so seldom splits a full leaf. */
#pragma once

#include "log/position.h"

enum {
    INDEX_ENTRY_MAX_LENGTH = 1 + 4 + 3 * 5 + VARINT_MAX_LENGTH + HINT_MAX_LENGTH
};

typedef struct {
    RecordInfo record; /* the key's newest */
    guint32 values;    /* how many value records of the key the log holds */
} IndexEntry;

/* Returns the bytes, which start at `to`. */
Slice index_entry_encode(const IndexEntry *entry, guint8 to[INDEX_ENTRY_MAX_LENGTH]);

/* FALSE unless `bytes` are exactly one entry. */
gboolean index_entry_decode(Slice bytes, IndexEntry *entry);
