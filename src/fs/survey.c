#include "fs/survey.h"

#include "base/error.h"
#include "base/text.h"
#include "fs/attributes.h"
#include "index/external_sort.h"

enum {
    SORT_MEMORY_BYTES = 8 * 1024 * 1024,
    ID_LENGTH = 8
};

/* A fact is sorted by its id, highest byte first, and then its kind. */
typedef enum {
    FACT_PLAIN_RECORD, /* these three have a key */
    FACT_RECORD,
    FACT_LINK,
    FACT_ENTRIES, /* has the count of subdirectories */
    FACT_CHUNKS,
    FACT_CLAIM,
} Fact;

typedef struct {
    guint64 ino;
    guint64 parent;
    guint32 climb; /* the first search for a ring that passed it */
    char name[];
} Directory;

struct Survey {
    Store *store;
    const StoreCheck *check;
    ExternalSort *facts;
    GHashTable *directories; /* a set, by inode number */
    Subject subject;

    /* While the keys are read. */
    guint64 done_bytes;
    guint64 total_bytes;
    guint64 content_id;
    guint64 parent;
    guint64 subdirectories;
};

static void add_fact(Survey *survey, guint64 id, Fact fact, Slice detail)
{
    guint8 key[ID_LENGTH + 1];
    *encode_fixed(key, GUINT64_SWAP_LE_BE(id), ID_LENGTH) = (guint8)fact;
    external_sort_add(survey->facts, (SortItem){slice_of(key, sizeof key), detail});
}

static void add_record(Survey *survey, guint64 ino, const StoreEntry *entry, gboolean is_entry)
{
    g_auto(Attributes) attributes = {0};
    gboolean known = attributes_decode(entry->meta, &attributes);
    if (known && attributes.content_id)
        add_fact(survey, attributes.content_id, FACT_CLAIM, (Slice){0});
    gboolean plain = is_entry && known && !attributes.content_id && !S_ISDIR(attributes.mode) &&
                     (attributes.mode & S_IFMT) == hint_parse_file(&entry->info.hint).type &&
                     attributes.links == 1 &&
                     store_check_state(survey->check, entry->info.position.file) == LOG_FILE_SOUND;
    add_fact(survey, ino, plain ? FACT_PLAIN_RECORD : FACT_RECORD, entry->key);
}

static void leave_parent(Survey *survey)
{
    if (survey->parent)
        add_fact(survey, survey->parent, FACT_ENTRIES,
                 slice_of(&survey->subdirectories, sizeof survey->subdirectories));
    survey->parent = survey->subdirectories = 0;
}

static void add_directory(Survey *survey, guint64 ino, const char *name)
{
    gsize name_size = strlen(name) + 1;
    Directory *directory = g_malloc(sizeof *directory + name_size);
    *directory = (Directory){.ino = ino, .parent = survey->parent};
    memcpy(directory->name, name, name_size);
    g_hash_table_add(survey->directories, directory);
    survey->subdirectories++;
    survey->check->findings->directories++;
}

static void see_entry(Survey *survey, const StoreEntry *entry)
{
    guint64 parent;
    char name[FS_NAME_MAX + 1];
    if (!key_parse_entry(entry->key, &parent, name))
        return;
    if (parent != survey->parent)
        leave_parent(survey);
    survey->parent = parent;

    EntryHint hint = hint_parse_file(&entry->info.hint);
    if (S_ISDIR(hint.type))
        add_directory(survey, hint.ino, name);
    else
        survey->check->findings->files++;
    if (hint.linked)
        add_fact(survey, hint.ino, FACT_LINK, entry->key);
    else
        add_record(survey, hint.ino, entry, TRUE);
}

static void see_inode(Survey *survey, const StoreEntry *entry)
{
    guint64 ino;
    if (key_parse_inode(entry->key, &ino))
        add_record(survey, ino, entry, FALSE);
}

static void see_chunk(Survey *survey, const StoreEntry *entry)
{
    guint64 content_id;
    guint64 number;
    if (!key_parse_chunk(entry->key, &content_id, &number) || content_id == survey->content_id)
        return;
    survey->content_id = content_id;
    add_fact(survey, content_id, FACT_CHUNKS, (Slice){0});
}

static void see_cleanup(Survey *survey, const StoreEntry *entry)
{
    Cleanup cleanup;
    if (!key_parse_cleanup(entry->key, &cleanup))
        return;
    if (cleanup_is_total(&cleanup))
        add_fact(survey, cleanup.content_id, FACT_CLAIM, (Slice){0});
    if (cleanup.undo_id)
        add_fact(survey, cleanup.undo_id, FACT_CLAIM, (Slice){0});
}

static gboolean read_keys(Survey *survey, guint8 kind, StoreFetch fetch,
                          void (*see)(Survey *survey, const StoreEntry *entry), GError **error)
{
    g_autoptr(StoreIterator) keys =
        store_iterate(survey->store, slice_of(&kind, 1), fetch | STORE_EXPIRED_TOO);
    for (;;) {
        const StoreEntry *entry;
        g_autoptr(GError) failure = NULL;
        if (!store_iterator_next(keys, &entry, &failure) &&
            !(entry && error_is(failure, ERROR_DAMAGED)))
            return fail_with(error, failure);
        if (!entry)
            return TRUE;
        see(survey, entry);
        survey->done_bytes += entry->info.position.length;
        progress_update(survey->check->findings->progress, survey->done_bytes, survey->total_bytes);
    }
}

Survey *survey_new(Store *store, const StoreCheck *check, GError **error)
{
    StoreStats stats;
    if (!store_stats(store, &stats, error))
        return NULL;
    g_autoptr(Survey) survey = g_new(Survey, 1);
    *survey = (Survey){
        .store = store,
        .check = check,
        .facts = external_sort_new(&store_env(store)->disk, store_scratch_path(store),
                                   SORT_MEMORY_BYTES),
        .directories = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
        .subject.records = g_array_new(FALSE, FALSE, sizeof(Key)),
        .subject.links = g_array_new(FALSE, FALSE, sizeof(Key)),
        .total_bytes = stats.live_bytes,
    };
    check->findings->files = check->findings->directories = 0;
    if (!read_keys(survey, KEY_CHUNK, STORE_KEY_ONLY, see_chunk, error) ||
        !read_keys(survey, KEY_ENTRY, STORE_META, see_entry, error) ||
        !read_keys(survey, KEY_CLEANUP, STORE_KEY_ONLY, see_cleanup, error) ||
        !read_keys(survey, KEY_INODE, STORE_META, see_inode, error))
        return NULL;
    leave_parent(survey);
    return external_sort_finish(survey->facts, error) ? g_steal_pointer(&survey) : NULL;
}

void survey_free(Survey *survey)
{
    external_sort_free(survey->facts);
    g_hash_table_unref(survey->directories);
    g_array_unref(survey->subject.records);
    g_array_unref(survey->subject.links);
    g_free(survey);
}

static void add_key(GArray *keys, Slice bytes)
{
    Key key = {.length = bytes.length};
    encode_bytes(key.bytes, bytes);
    g_array_append_val(keys, key);
}

static void take_fact(Subject *subject, Fact fact, Slice detail)
{
    subject->is_plain = fact == FACT_PLAIN_RECORD && subject->records->len == 0;
    switch (fact) {
    case FACT_PLAIN_RECORD:
    case FACT_RECORD:
        add_key(subject->records, detail);
        break;
    case FACT_LINK:
        add_key(subject->links, detail);
        break;
    case FACT_ENTRIES:
        subject->has_entries = TRUE;
        memcpy(&subject->subdirectories, detail.data, sizeof subject->subdirectories);
        break;
    case FACT_CHUNKS:
        subject->has_chunks = TRUE;
        break;
    case FACT_CLAIM:
        subject->is_claimed = TRUE;
        break;
    }
}

static guint64 id_of(const SortItem *item)
{
    guint64 swapped = decode_fixed(item->key.data, ID_LENGTH);
    return GUINT64_SWAP_LE_BE(swapped);
}

gboolean survey_next(Survey *survey, const Subject **subject, GError **error)
{
    const SortItem *item = external_sort_peek(survey->facts);
    *subject = item ? &survey->subject : NULL;
    if (!item)
        return TRUE;
    survey->subject = (Subject){
        .id = id_of(item),
        .records = g_array_set_size(survey->subject.records, 0),
        .links = g_array_set_size(survey->subject.links, 0),
    };
    for (; item && id_of(item) == survey->subject.id; item = external_sort_peek(survey->facts)) {
        take_fact(&survey->subject, (Fact)item->key.data[ID_LENGTH], item->value);
        if (!external_sort_advance(survey->facts, error))
            return FALSE;
    }
    return TRUE;
}

static Directory *find_directory(const Survey *survey, guint64 ino)
{
    return ino == FS_ROOT ? NULL : g_hash_table_lookup(survey->directories, &ino);
}

GArray *survey_find_rings(Survey *survey)
{
    GArray *rings = g_array_new(FALSE, FALSE, sizeof(Key));
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, survey->directories);
    Directory *directory;
    for (guint32 climb = 1; g_hash_table_iter_next(&iterator, (void **)&directory, NULL); climb++) {
        for (; directory && !directory->climb;
             directory = find_directory(survey, directory->parent))
            directory->climb = climb;
        if (directory && directory->climb == climb) {
            Key key;
            key_of_entry(&key, directory->parent, directory->name);
            g_array_append_val(rings, key);
        }
    }
    return rings;
}

char *survey_path(const Survey *survey, const Key *key)
{
    guint64 ino;
    char name[FS_NAME_MAX + 1];
    if (key_parse_inode(key_slice(key), &ino))
        return ino == FS_ROOT ? g_strdup("/")
                              : g_strdup_printf("(inode %" G_GUINT64_FORMAT ")", ino);
    key_parse_entry(key_slice(key), &ino, name);

    g_autoptr(GString) path = g_string_new(name);
    g_autoptr(GHashTable) passed = g_hash_table_new(NULL, NULL);
    for (Directory *above; (above = find_directory(survey, ino)) && g_hash_table_add(passed, above);
         ino = above->parent)
        g_string_prepend(g_string_prepend_c(path, '/'), above->name);
    g_autofree char *escaped = text_escape(path->str);
    return ino == FS_ROOT ? g_steal_pointer(&escaped)
                          : g_strdup_printf("(directory %" G_GUINT64_FORMAT ")/%s", ino, escaped);
}
