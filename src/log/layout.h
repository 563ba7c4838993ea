/* The names in a store's directory. */
#pragma once

#include <glib.h>

#define LAYOUT_DATA "data"       /* the log files and their summaries */
#define LAYOUT_INDEX "index"     /* what can be rebuilt from them */
#define LAYOUT_DAMAGED "damaged" /* originals of log files in which damage was found */
#define LAYOUT_MANIFEST_0 "manifest.0"
#define LAYOUT_MANIFEST_1 "manifest.1"
#define LAYOUT_LOCK "lock"
#define LAYOUT_RESERVE "reserve"       /* room held back for when the disk is full */
#define LAYOUT_CONTROL "control"       /* the socket of a running daemon */
#define LAYOUT_INCOMPLETE "incomplete" /* a snapshot or restore has not finished */

typedef enum {
    LOG_PART_RECORDS, /* data/0000000042.log */
    LOG_PART_SUMMARY, /* data/0000000042.keys */
} LogPart;

/* The caller frees it. */
char *layout_log_path(const char *store_path, guint32 number, LogPart part);

/* Whether `name` is one that layout_log_path ends in; if so, sets `number`. */
gboolean layout_parse_log_name(const char *name, guint32 *number);
