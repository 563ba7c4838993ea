/* What the log and the index both know about a record. */
#pragma once

#include "base/bytes.h"

enum {
    KEY_MAX_LENGTH = 32 * 1024,
    HINT_MAX_LENGTH = 14
};

/* Where a record lies. File numbers start at 1 and are never used twice. */
typedef struct {
    guint32 file;
    guint32 offset;
    guint32 length;
} LogPosition;

/* A few bytes of the writer's choice that the index keeps beside a key, so that a scan can give
 * them without reading the log. The first is the entry's kind, by which entries are counted. */
typedef struct {
    guint8 length;
    guint8 bytes[HINT_MAX_LENGTH];
} Hint;

enum {
    HINT_KINDS = 256
};

typedef struct {
    LogPosition position;
    gboolean tombstone;
    gint64 expires_ms; /* since 1970; 0 for never */
    Hint hint;
} RecordInfo;

/* `bytes` are at most HINT_MAX_LENGTH. */
static inline Hint hint_of(Slice bytes)
{
    Hint hint = {.length = (guint8)bytes.length};
    encode_bytes(hint.bytes, bytes);
    return hint;
}

static inline guint8 hint_kind(const Hint *hint)
{
    return hint->length ? hint->bytes[0] : 0;
}

static inline gboolean log_position_equal(LogPosition left, LogPosition right)
{
    return left.file == right.file && left.offset == right.offset;
}
