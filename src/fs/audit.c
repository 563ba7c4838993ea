/* The judgement of each file and directory, and what a repair does about it. */
#include "fs/audit.h"

#include "base/error.h"
#include "log/layout.h"

void audit_say(Audit *audit, FindingKind kind, const Key *key, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *path = survey_path(audit->survey, key);
    findings_add(audit->findings, kind, "%s: %s", path, text);
}

void audit_say_of_file(Audit *audit, FindingKind kind, const AuditedFile *file, const char *format,
                       ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    guint links = file->is_linked ? file->subject->links->len : 0;
    for (guint i = 0; i < links; i++)
        audit_say(audit, kind, &g_array_index(file->subject->links, Key, i), "%s", text);
    if (links == 0)
        audit_say(audit, kind, &file->key, "%s", text);
}

char *audit_describe_position(LogPosition position)
{
    g_autofree char *path = layout_log_path(".", position.file, LOG_PART_RECORDS);
    return g_strdup_printf("%s at offset %u", path + strlen("./"), position.offset);
}

static void audited_file_clear(AuditedFile *file)
{
    store_entry_clear(&file->entry);
    attributes_clear(&file->attributes);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(AuditedFile, audited_file_clear)

/* `file` has its subject. */
static gboolean load_file(Audit *audit, const Key *key, AuditedFile *file, GError **error)
{
    g_autoptr(GError) failure = NULL;
    if (!store_load(audit->store, key_slice(key), STORE_VALUE | STORE_EXPIRED_TOO, &file->entry,
                    &failure) &&
        !error_is(failure, ERROR_DAMAGED))
        return fail_with(error, failure);
    EntryHint hint = hint_parse_file(&file->entry.info.hint);
    file->key = *key;
    file->is_linked = key_parse_inode(key_slice(key), &file->ino);
    file->ino = file->is_linked ? file->ino : hint.ino;
    file->type = file->ino == FS_ROOT ? S_IFDIR : hint.type;
    attributes_clear(&file->attributes);
    file->is_damaged = failure || !attributes_decode(file->entry.meta, &file->attributes) ||
                       (file->attributes.mode & S_IFMT) != file->type;
    return TRUE;
}

static gboolean rewrite(Audit *audit, const AuditedFile *file, GError **error)
{
    g_autoptr(Batch) batch = mend_begin(audit);
    mend_put(batch, file);
    return mend_apply(audit, batch, error);
}

static gboolean remove_key(Audit *audit, const Key *key, GError **error)
{
    g_autoptr(Batch) batch = mend_begin(audit);
    batch_delete(batch, key_slice(key));
    return mend_apply(audit, batch, error);
}

/* For a file or directory that no path leads to. `old_key` is NULL if it has no record. */
static gboolean adopt(Audit *audit, AuditedFile *file, const Key *old_key, GError **error)
{
    g_autoptr(Batch) batch = mend_begin(audit);
    if (old_key)
        batch_delete(batch, key_slice(old_key));
    g_autofree char *path = mend_put_in_lost_and_found(audit, batch, file, error);
    if (!path)
        return FALSE;
    findings_add(audit->findings, FINDING_REPAIR, "%s: a %s that no path led to", path,
                 S_ISDIR(file->type) ? "directory" : "file");
    return mend_apply(audit, batch, error);
}

static gboolean audit_damaged(Audit *audit, AuditedFile *file, GError **error)
{
    gboolean is_directory = S_ISDIR(file->type);
    if (!audit->repairs) {
        g_autofree char *position = audit_describe_position(file->entry.info.position);
        audit_say_of_file(audit, FINDING_DAMAGE, file, "the %s is damaged, in %s",
                          is_directory ? "record of the directory" : "file", position);
        return TRUE;
    }
    if (is_directory) {
        audit_say(audit, FINDING_LOSS, &file->key,
                  "the directory's mode, owner, times, extended attributes and default lifetime; "
                  "it keeps its entries, and gets mode 0700");
        attributes_clear(&file->attributes);
        file->attributes = mend_make_up_attributes(audit, S_IFDIR);
        file->attributes.subdirectories = file->subject->subdirectories;
        return rewrite(audit, file, error);
    }
    /* The record outlives the last name of a file that was deleted while its count was unknown. */
    gboolean has_name = !file->is_linked || file->subject->links->len;
    audit_say_of_file(audit, has_name ? FINDING_LOSS : FINDING_REPAIR, file, "the file is removed");
    g_autoptr(Batch) batch = mend_begin(audit);
    mend_delete(batch, file);
    return mend_apply(audit, batch, error);
}

static gboolean audit_counts(Audit *audit, AuditedFile *file, GError **error)
{
    Attributes *attributes = &file->attributes;
    gboolean is_directory = S_ISDIR(file->type);
    guint links = file->is_linked && !is_directory ? file->subject->links->len : 1;
    links = MIN(links, FS_LINK_MAX);
    guint64 subdirectories = is_directory ? file->subject->subdirectories : 0;
    gboolean links_agree = attributes->links == links;
    if (links_agree && attributes->subdirectories == subdirectories)
        return TRUE;
    if (!audit->follows_up)
        audit_say_of_file(audit, audit->repairs ? FINDING_REPAIR : FINDING_DAMAGE, file,
                          "its count of %s %s %" G_GUINT64_FORMAT ", and it has %" G_GUINT64_FORMAT,
                          links_agree ? "subdirectories" : "names", audit->repairs ? "was" : "is",
                          links_agree ? attributes->subdirectories : attributes->links,
                          links_agree ? subdirectories : links);
    attributes->links = links;
    attributes->subdirectories = subdirectories;
    return !audit->repairs || rewrite(audit, file, error);
}

static gboolean audit_file(Audit *audit, AuditedFile *file, GError **error)
{
    if (file->is_damaged)
        return audit_damaged(audit, file, error);
    if (file->is_linked && file->ino != FS_ROOT && file->subject->links->len == 0) {
        Key old_key = file->key;
        if (audit->repairs)
            return adopt(audit, file, &old_key, error);
        audit_say(audit, FINDING_DAMAGE, &file->key, "the file has no name");
    } else if (!audit_counts(audit, file, error)) {
        return FALSE;
    }
    return !file->attributes.content_id || audit_content(audit, file, error);
}

static gboolean changed_after(const AuditedFile *file, struct timespec time)
{
    struct timespec ctime = file->attributes.ctime;
    return !file->is_damaged && (ctime.tv_sec != time.tv_sec ? ctime.tv_sec > time.tv_sec
                                                             : ctime.tv_nsec > time.tv_nsec);
}

/* An inode has several records if the log has lost part of a rename or a link. The newest counts.
 */
static gboolean load_newest(Audit *audit, AuditedFile *file, GError **error)
{
    const GArray *records = file->subject->records;
    guint newest = 0;
    struct timespec newest_time = {0};
    for (guint i = 0; records->len > 1 && i < records->len; i++) {
        if (!load_file(audit, &g_array_index(records, Key, i), file, error))
            return FALSE;
        if (changed_after(file, newest_time)) {
            newest = i;
            newest_time = file->attributes.ctime;
        }
    }
    for (guint i = 0; i < records->len; i++) {
        if (i == newest)
            continue;
        const Key *key = &g_array_index(records, Key, i);
        g_autofree char *path = survey_path(audit->survey, &g_array_index(records, Key, newest));
        audit_say(audit, audit->repairs ? FINDING_REPAIR : FINDING_DAMAGE, key,
                  "an earlier name of %s%s", path, audit->repairs ? " is removed" : "");
        if (audit->repairs && !remove_key(audit, key, error))
            return FALSE;
    }
    return load_file(audit, &g_array_index(records, Key, newest), file, error);
}

static gboolean audit_dangling_links(Audit *audit, const Subject *subject, GError **error)
{
    for (guint i = 0; i < subject->links->len; i++) {
        const Key *key = &g_array_index(subject->links, Key, i);
        audit_say(audit, audit->repairs ? FINDING_LOSS : FINDING_DAMAGE, key, "%s",
                  audit->repairs ? "the file is removed" : "the record of the file is missing");
        if (audit->repairs && !remove_key(audit, key, error))
            return FALSE;
    }
    return TRUE;
}

/* A new record with the old inode number has all the entries at once. */
static gboolean audit_orphans(Audit *audit, const Subject *subject, GError **error)
{
    if (!audit->repairs) {
        findings_add(audit->findings, FINDING_DAMAGE,
                     "(directory %" G_GUINT64_FORMAT "): it has entries, but its record is missing",
                     subject->id);
        return TRUE;
    }
    AuditedFile directory = {.subject = subject, .ino = subject->id, .type = S_IFDIR};
    if (subject->id == FS_ROOT) {
        directory.is_linked = TRUE;
        key_of_inode(&directory.key, FS_ROOT);
        return audit_damaged(audit, &directory, error);
    }
    directory.attributes = mend_make_up_attributes(audit, S_IFDIR);
    return adopt(audit, &directory, NULL, error);
}

static gboolean audit_subject(Audit *audit, const Subject *subject, GError **error)
{
    if (subject->is_plain)
        return TRUE;
    if (subject->has_chunks && !subject->is_claimed &&
        !audit_stray_content(audit, subject->id, error))
        return FALSE;
    g_auto(AuditedFile) file = {.subject = subject};
    if (subject->records->len && !load_newest(audit, &file, error))
        return FALSE;
    if (!file.is_linked && !audit_dangling_links(audit, subject, error))
        return FALSE;
    if (subject->records->len)
        return audit_file(audit, &file, error);
    return !subject->has_entries || audit_orphans(audit, subject, error);
}

static gboolean audit_rings(Audit *audit, GError **error)
{
    g_autoptr(GArray) rings = survey_find_rings(audit->survey);
    for (guint i = 0; i < rings->len; i++) {
        const Key *key = &g_array_index(rings, Key, i);
        g_auto(AuditedFile) directory = {0};
        if (!audit->repairs)
            audit_say(audit, FINDING_DAMAGE, key, "the directory lies within itself");
        else if (!load_file(audit, key, &directory, error) || !adopt(audit, &directory, key, error))
            return FALSE;
    }
    return TRUE;
}

gboolean audit_tree(Audit *audit, GError **error)
{
    g_autoptr(Survey) survey = survey_new(audit->store, audit->check, error);
    if (!survey)
        return FALSE;
    audit->survey = survey;
    audit->changes = 0;
    for (const Subject *subject; survey_next(survey, &subject, error);) {
        /* After a change the survey's directories are out of date, and another pass follows. */
        if (!subject)
            return audit->changes || audit_rings(audit, error);
        if (!audit_subject(audit, subject, error))
            break;
    }
    return FALSE;
}
