/* Sorts keys in the order of slice_compare, several times faster than a sort that calls it. */
#pragma once

#include "base/bytes.h"

typedef struct {
    guint64 digit; /* the sort's own */
    const guint8 *bytes;
    guint32 length;
    guint32 tag; /* the caller's */
} SortKey;

static inline SortKey sort_key_of(Slice key, guint32 tag)
{
    return (SortKey){0, key.data, (guint32)key.length, tag};
}

/* Equal keys end up in no particular order. */
void key_sort(SortKey *keys, gsize count);
