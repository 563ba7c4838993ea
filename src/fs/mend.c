/* The changes that a repair of the tree is made of. They keep no directory's count of
 * subdirectories: the next pass corrects those. */
#include <unistd.h>

#include "base/text.h"
#include "fs/audit.h"

#define LOST_AND_FOUND "lost+found"

enum {
    KEPT_NAME_LENGTH = 200
};

Batch *mend_begin(const Audit *audit)
{
    Batch *batch = batch_new(store_options(audit->store)->compress);
    batch_allow_reserve(batch);
    return batch;
}

gboolean mend_apply(Audit *audit, Batch *batch, GError **error)
{
    audit->changes++;
    return store_apply(audit->store, batch, error);
}

Attributes mend_make_up_attributes(const Audit *audit, mode_t type)
{
    Key key;
    key_of_inode(&key, FS_ROOT);
    g_auto(StoreEntry) entry = {0};
    g_auto(Attributes) root = {0};
    gboolean has_root = store_load(audit->store, key_slice(&key), STORE_META, &entry, NULL) &&
                        attributes_decode(entry.meta, &root);
    struct timespec now = time_now(store_env(audit->store));
    return (Attributes){
        .mode = type | (S_ISDIR(type) ? 0700 : 0600),
        .uid = has_root ? root.uid : geteuid(),
        .gid = has_root ? root.gid : getegid(),
        .links = 1,
        .atime = now,
        .mtime = now,
        .ctime = now,
        .written_ms = time_to_ms(now),
    };
}

void mend_put(Batch *batch, const AuditedFile *file)
{
    g_autoptr(GByteArray) meta = g_byte_array_new();
    attributes_encode(&file->attributes, meta);
    batch_put(batch,
              &(Put){
                  .key = key_slice(&file->key),
                  .meta = slice_of_array(meta),
                  .value = file->entry.value,
                  .hint = hint_of_file(file->ino, file->type, file->is_linked ? HINT_INODE : 0),
                  .expires_ms = attributes_expiry_ms(&file->attributes),
              });
}

void mend_delete(Batch *batch, const AuditedFile *file)
{
    const GArray *links = file->is_linked ? file->subject->links : NULL;
    for (guint i = 0; links && i < links->len; i++)
        batch_delete(batch, key_slice(&g_array_index(links, Key, i)));
    batch_delete(batch, key_slice(&file->key));
}

/* Finds a name in `parent` that starts with `stem`, and is free or else `acceptable`. */
static gboolean choose_name(Audit *audit, guint64 parent, const char *stem,
                            gboolean (*acceptable)(EntryHint taker, guint64 ino), guint64 ino,
                            char name[FS_NAME_MAX + 1], StoreEntry *entry, GError **error)
{
    g_strlcpy(name, stem, FS_NAME_MAX + 1);
    for (guint tries = 1;; tries++) {
        Key key;
        key_of_entry(&key, parent, name);
        if (!store_load(audit->store, key_slice(&key), STORE_EXPIRED_TOO, entry, error))
            return FALSE;
        if (!entry->found || acceptable(hint_parse_file(&entry->info.hint), ino))
            return TRUE;
        g_snprintf(name, FS_NAME_MAX + 1, "%s.%u", stem, tries);
    }
}

static gboolean is_another_directory(EntryHint taker, guint64 ino)
{
    return S_ISDIR(taker.type) && taker.ino != ino;
}

static gboolean is_itself(EntryHint taker, guint64 ino)
{
    return taker.ino == ino;
}

/* The inode number tells files apart, and the old name tells their owner what they were. */
static char *name_for(const AuditedFile *file)
{
    const GArray *links = file->is_linked ? file->subject->links : NULL;
    const Key *key = links && links->len ? &g_array_index(links, Key, 0) : &file->key;
    g_autofree char *number = g_strdup_printf("%" G_GUINT64_FORMAT, file->ino);
    guint64 parent;
    char name[FS_NAME_MAX + 1];
    if (!key_parse_entry(key_slice(key), &parent, name))
        return g_steal_pointer(&number);
    /* A repair that was cut short may have named it already. */
    g_autofree char *prefix = g_strconcat(number, "-", NULL);
    const char *old = g_str_has_prefix(name, prefix) ? name + strlen(prefix) : name;
    return g_strdup_printf("%s%.*s", prefix, KEPT_NAME_LENGTH, old);
}

char *mend_put_in_lost_and_found(Audit *audit, Batch *batch, AuditedFile *file, GError **error)
{
    StoreEntry entry = {0};
    char home_name[FS_NAME_MAX + 1];
    if (!choose_name(audit, FS_ROOT, LOST_AND_FOUND, is_another_directory, file->ino, home_name,
                     &entry, error))
        return NULL;
    AuditedFile home = {.ino = hint_parse_file(&entry.info.hint).ino, .type = S_IFDIR};
    if (!entry.found) {
        home.ino = store_unique_id(audit->store);
        home.attributes = mend_make_up_attributes(audit, S_IFDIR);
        key_of_entry(&home.key, FS_ROOT, home_name);
        mend_put(batch, &home);
    }

    g_autofree char *stem = name_for(file);
    char name[FS_NAME_MAX + 1];
    if (!choose_name(audit, home.ino, stem, is_itself, file->ino, name, &entry, error))
        return NULL;
    key_of_entry(&file->key, home.ino, name);
    file->is_linked = FALSE;
    file->attributes.links = 1;
    mend_put(batch, file);
    g_autofree char *path = g_build_filename(home_name, name, NULL);
    return text_escape(path);
}
