/* A survey of the tree, for a check: all that the keys say about each inode number or content id,
 * brought together by a sort on disk. Only the directories' names stay in memory. */
#pragma once

#include "fs/keys.h"
#include "store/check.h"

typedef struct {
    guint64 id;

    /* As an inode number. */
    GArray *records;   /* Key: there should be one */
    GArray *links;     /* Key: the HINT_LINKED entries */
    gboolean is_plain; /* it is one intact entry that holds all its content, and nothing else */
    gboolean has_entries;
    guint64 subdirectories;

    /* As a content id. */
    gboolean has_chunks;
    gboolean is_claimed; /* by a file, or by a Cleanup that will leave none of them */
} Subject;

typedef struct Survey Survey;

/* Reads every key of `store`. Counts the files and directories in the check's findings. */
Survey *survey_new(Store *store, const StoreCheck *check, GError **error);
void survey_free(Survey *survey);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Survey, survey_free)

/* Sets `subject` to the next by id, valid until the next call, or to NULL at the end. */
gboolean survey_next(Survey *survey, const Subject **subject, GError **error);

/* The entry (a Key) of one directory in each ring of directories that hold one another. */
GArray *survey_find_rings(Survey *survey);

/* The path of an entry or of an 'i' record, escaped for printing. The caller frees it. */
char *survey_path(const Survey *survey, const Key *key);
