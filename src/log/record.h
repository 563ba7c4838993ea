/* A record: the unit of the log. sifs-format(5) has the same layout, with an example.
 *
 *   4  head checksum: of all that follows, up to the value; seeded with file salt + offset
 *   4  value checksum: of the value as stored; seed 0
 *   1  flags: RecordFlags, with the Compression in bits 4 and 5
 *      varint sequence number
 *      varint expiry time in ms, if RECORD_EXPIRES
 *      varint length of the value as stored
 *      varint length of the value when expanded, if it is compressed
 *      blobs: key, hint, metadata
 *      the value as stored
 *
 * Head and value are checked apart, so metadata can be read without the value and outlives damage
 * to it. */
#pragma once

#include "base/compress.h"
#include "log/position.h"

enum {
    META_MAX_LENGTH = 256 * 1024,
    VALUE_MAX_LENGTH = 16 * 1024 * 1024,
    RECORD_MAX_OVERHEAD = 64, /* all but key, metadata and value */
    RECORD_MAX_HEAD = RECORD_MAX_OVERHEAD + KEY_MAX_LENGTH + META_MAX_LENGTH,
    RECORD_MAX_LENGTH = RECORD_MAX_HEAD + VALUE_MAX_LENGTH,
};

typedef enum {
    RECORD_TOMBSTONE = 1 << 0,
    RECORD_EXPIRES = 1 << 1,
    RECORD_CONTINUES = 1 << 2, /* the next record belongs to the same batch */
    RECORD_LOST = 1 << 3,      /* stands for a value that was damaged; reading it fails */
} RecordFlags;

typedef struct {
    guint64 sequence;
    RecordInfo info;
    gboolean continues;
    gboolean lost;
    Slice key;
    Slice meta;
    Slice stored_value;
    Compression compression;
    guint32 value_length; /* when expanded */
    guint32 value_checksum;
} Record;

/* Appends the record as it must be to lie at `offset` in the file with `salt`. It takes the value's
 * checksum from `record`, and ignores the position. */
void record_encode(const Record *record, guint64 salt, guint32 offset, GByteArray *to);

/* Decodes and checks the head at the start of `bytes`, which were read from `offset`; FALSE if it
 * is invalid or not all there. Sets the position but for its file. The record points into `bytes`,
 * and `stored_value` is only usable if they hold all of the position's length. */
gboolean record_decode_head(Slice bytes, guint64 salt, guint32 offset, Record *record);

/* The same without the checksum, for bytes that record_encode has just made. */
gboolean record_parse_head(Slice bytes, guint32 offset, Record *record);

guint32 record_checksum_value(Slice stored_value);
gboolean record_value_is_intact(const Record *record);

/* Drops the value and marks the record RECORD_LOST, unless it is a tombstone. */
void record_lose_value(Record *record);
