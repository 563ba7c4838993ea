/* What a check or a repair tells its user. Not thread-safe. */
#pragma once

#include "base/env.h"

typedef enum {
    FINDING_NOTE,   /* worth knowing, and needs no repair */
    FINDING_DAMAGE, /* needs one */
    FINDING_REPAIR, /* a repair is about to put something right */
    FINDING_LOSS,   /* a repair is about to give something up */
    FINDING_KINDS,
} FindingKind;

typedef struct {
    /* `line` is printable, and has no newline. */
    void (*hear)(void *data, FindingKind kind, const char *line);
    void *data;
    const Progress *progress; /* in bytes; may be NULL */

    /* Results */
    guint64 counts[FINDING_KINDS];
    guint64 records;
    guint64 files; /* names of all but directories */
    guint64 directories;
} Findings;

void findings_add(Findings *findings, FindingKind kind, const char *format, ...)
    G_GNUC_PRINTF(3, 4);
