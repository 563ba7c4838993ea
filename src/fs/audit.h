/* What the files of a check of the tree share. They work on a Store's keys with no Fs in between,
 * since that takes for granted what is being checked. */
#pragma once

#include "fs/attributes.h"
#include "fs/survey.h"

/* One pass over the tree. */
typedef struct {
    Store *store;
    const StoreCheck *check;
    Findings *findings;
    Survey *survey;
    gboolean repairs;    /* if not, it only reports */
    gboolean follows_up; /* an earlier pass has made repairs, which leave counts to correct */
    guint64 changes;
} Audit;

/* A file or directory and its record. */
typedef struct {
    const Subject *subject;
    guint64 ino;
    mode_t type;
    Key key;            /* of the record */
    gboolean is_linked; /* that is an 'i' key */
    StoreEntry entry;
    gboolean is_damaged; /* and so it has no attributes or value */
    Attributes attributes;
} AuditedFile;

/* Judging: audit.c and audit_content.c */

/* Judges every subject of a new survey. */
gboolean audit_tree(Audit *audit, GError **error);

/* Adds a finding that starts with the path of `key`; or one for each name of `file`. */
void audit_say(Audit *audit, FindingKind kind, const Key *key, const char *format, ...)
    G_GNUC_PRINTF(4, 5);
void audit_say_of_file(Audit *audit, FindingKind kind, const AuditedFile *file, const char *format,
                       ...) G_GNUC_PRINTF(4, 5);

/* As in "data/0000000007.log at offset 24". The caller frees it. */
char *audit_describe_position(LogPosition position);

/* For an intact file with a content id. */
gboolean audit_content(Audit *audit, AuditedFile *file, GError **error);
gboolean audit_stray_content(Audit *audit, guint64 content_id, GError **error);

/* Repairing: mend.c */

Batch *mend_begin(const Audit *audit);
gboolean mend_apply(Audit *audit, Batch *batch, GError **error);

/* Those that only the store's user may use, as of now. */
Attributes mend_make_up_attributes(const Audit *audit, mode_t type);

/* These add to a batch: the record as `file` has it now; the deletion of its record and names. */
void mend_put(Batch *batch, const AuditedFile *file);
void mend_delete(Batch *batch, const AuditedFile *file);

/* Adds the record as an entry of lost+found, which it makes if need be, and sets `file->key` to
 * that. Returns the new path, escaped for printing. */
char *mend_put_in_lost_and_found(Audit *audit, Batch *batch, AuditedFile *file, GError **error);
