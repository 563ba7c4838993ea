/* A Journal holds the root of one commit, and finds records from there through a cache of expanded
 * blocks. A writer locks the file, appends through a JournalDraft after the end of that commit,
 * and publishes the new root in the slots.
 *
 * A writer that fails or dies leaves bytes after the last commit. No slot names them, so no reader
 * looks at them, and the next writer cuts them off. */
#include "archive/journal.h"

#include "archive/journal_draft.h"
#include "archive/journal_salvage.h"
#include "base/error.h"
#include "cache/soft_cache.h"

enum {
    CACHE_BYTES = 4 * 1024 * 1024,
    SLOT_READ_ATTEMPTS = 3
};

struct Journal {
    const Disk *disk;
    DiskFile *file;
    JournalMode mode;
    SoftCache *blocks; /* CachedBlock, by offset */

    GMutex lock; /* guards `slot` and `root` */
    JournalSlot slot;
    JournalRoot *root;

    /* The writer's, from journal_begin on. */
    JournalDraft *draft;
    JournalSlot base;
    guint base_index; /* the slot that holds `base` */
};

typedef struct {
    CacheItem item;
    GByteArray *content;
} CachedBlock;

static gboolean fail_damaged(const Journal *journal, JournalPlace place, GError **error)
{
    return fail(error, ERROR_DAMAGED, "%s: damaged block at offset %" G_GUINT64_FORMAT,
                journal_path(journal), place.offset);
}

static GByteArray *read_block(Journal *journal, JournalPlace place, GError **error)
{
    g_autofree guint8 *block = g_malloc(place.length);
    if (!disk_read(journal->file, block, place.length, place.offset, error))
        return NULL;
    GByteArray *content = journal_block_decode(slice_of(block, place.length), place.offset);
    if (!content)
        fail_damaged(journal, place, error);
    return content;
}

static CacheItem *load_cached_block(void *journal, guint64 offset, void *place, GError **error)
{
    GByteArray *content = read_block(journal, *(JournalPlace *)place, error);
    if (!content)
        return NULL;
    CachedBlock *block = g_new0(CachedBlock, 1);
    block->item.cost = sizeof *block + content->len;
    block->content = content;
    return &block->item;
}

static void retire_cached_block(void *journal, CacheItem *item)
{
    g_byte_array_unref(((CachedBlock *)item)->content);
    g_free(item);
}

/* A read that spans a whole commit can catch both slots as they are written, hence the attempts. */
static gboolean read_slots(Journal *journal, JournalSlot *slot, guint *index, GError **error)
{
    guint8 start[JOURNAL_SLOTS_LENGTH + 1];
    for (guint attempt = 1; attempt <= SLOT_READ_ATTEMPTS; attempt++) {
        gssize length = disk_read_some(journal->file, start, sizeof start, 0, error);
        if (length < 0)
            return FALSE;
        if (journal_slots_decode(slice_of(start, (gsize)length), journal_path(journal), slot, index,
                                 attempt == SLOT_READ_ATTEMPTS ? error : NULL))
            return TRUE;
    }
    return FALSE;
}

static JournalRoot *read_root(Journal *journal, const JournalSlot *slot, GError **error)
{
    if (slot->commit == 0)
        return journal_root_new();
    g_autoptr(GByteArray) content = read_block(journal, slot->root, error);
    if (!content)
        return NULL;
    JournalRoot *root = journal_root_decode(slice_of_array(content), slot->root.offset);
    if (!root)
        fail_damaged(journal, slot->root, error);
    return root;
}

/* With the lock held. Takes `root`. */
static void show_commit(Journal *journal, const JournalSlot *slot, JournalRoot *root)
{
    journal_root_free(journal->root);
    journal->root = root;
    journal->slot = *slot;
}

/* With the lock held. Sets `index` to the slot that holds the commit. */
static gboolean refresh_locked(Journal *journal, guint *index, GError **error)
{
    JournalSlot slot;
    if (!read_slots(journal, &slot, index, error))
        return FALSE;
    if (slot.commit == journal->slot.commit && slot.root.offset == journal->slot.root.offset)
        return TRUE;
    JournalRoot *root = read_root(journal, &slot, error);
    if (!root)
        return FALSE;
    /* A commit whose sync failed can be seen and then vanish, and other blocks take its place. */
    soft_cache_clear(journal->blocks);
    show_commit(journal, &slot, root);
    return TRUE;
}

gboolean journal_refresh(Journal *journal, GError **error)
{
    guint index;
    g_mutex_lock(&journal->lock);
    gboolean refreshed = refresh_locked(journal, &index, error);
    g_mutex_unlock(&journal->lock);
    return refreshed;
}

static gboolean show_if_intact(Journal *journal, const JournalSlot *slot)
{
    JournalRoot *root = read_root(journal, slot, NULL);
    if (!root)
        return FALSE;
    show_commit(journal, slot, root);
    g_autoptr(GByteArray) metadata = journal_metadata(journal, NULL);
    return metadata != NULL;
}

/* No other thread has the journal yet. */
static gboolean salvage(Journal *journal, GError **error)
{
    JournalSlot slot;
    guint index;
    if (!read_slots(journal, &slot, &index, error))
        return FALSE;
    while (!show_if_intact(journal, &slot)) {
        if (!journal_find_earlier_root(journal->file, &slot.root))
            return fail(error, ERROR_DAMAGED, "%s has no intact commit", journal_path(journal));
    }
    return TRUE;
}

Journal *journal_open(const Disk *disk, const char *path, JournalMode mode, GError **error)
{
    DiskFile *file = disk_open(disk, path, mode == JOURNAL_WRITE ? DISK_CREATE : DISK_READ, error);
    if (!file)
        return NULL;
    g_autoptr(Journal) journal = g_new0(Journal, 1);
    journal->disk = disk;
    journal->file = file;
    journal->mode = mode;
    journal->blocks = soft_cache_new(&(SoftCacheConfig){
        .soft_capacity = CACHE_BYTES,
        .load = load_cached_block,
        .retire = retire_cached_block,
        .owner = journal,
    });
    g_mutex_init(&journal->lock);
    journal->root = journal_root_new();
    gboolean opened =
        mode == JOURNAL_SALVAGE ? salvage(journal, error) : journal_refresh(journal, error);
    return opened ? g_steal_pointer(&journal) : NULL;
}

void journal_close(Journal *journal)
{
    journal_rollback(journal);
    soft_cache_free(journal->blocks);
    journal_root_free(journal->root);
    g_mutex_clear(&journal->lock);
    disk_close(journal->file);
    g_free(journal);
}

const char *journal_path(const Journal *journal)
{
    return disk_path(journal->file);
}

guint64 journal_count(Journal *journal)
{
    g_mutex_lock(&journal->lock);
    guint64 count = journal->root->records;
    g_mutex_unlock(&journal->lock);
    return count;
}

/* The branch that holds record `number`, which must be below one, and its number within that. */
static JournalBranch choose_branch(const GArray *branches, guint64 *number)
{
    const JournalBranch *branch = &g_array_index(branches, JournalBranch, 0);
    for (; *number >= branch->records; branch++)
        *number -= branch->records;
    return *branch;
}

static gboolean descend(Slice content, JournalBranch *branch, guint64 *number)
{
    g_autoptr(GArray) children = journal_index_decode(content, branch);
    if (children)
        *branch = choose_branch(children, number);
    return children != NULL;
}

static gboolean copy_record(Slice content, guint64 number, GByteArray *to)
{
    Reader reader = reader_of(content);
    Slice record = {0};
    for (guint64 i = 0; i <= number && !reader.failed; i++)
        record = read_blob(&reader, JOURNAL_MAX_LENGTH);
    g_byte_array_set_size(to, 0);
    append_bytes(to, record);
    return !reader.failed;
}

gboolean journal_read(Journal *journal, guint64 number, GByteArray *to, GError **error)
{
    g_mutex_lock(&journal->lock);
    gboolean exists = number < journal->root->records;
    JournalBranch branch =
        exists ? choose_branch(journal->root->branches, &number) : (JournalBranch){0};
    g_mutex_unlock(&journal->lock);
    if (!exists)
        return fail(error, ERANGE, "%s has no record %" G_GUINT64_FORMAT, journal_path(journal),
                    number);

    for (;;) {
        JournalPlace place = branch.place;
        gboolean holds_records = branch.height == 0;
        CacheItem *item = soft_cache_get(journal->blocks, place.offset, &place, error);
        if (!item)
            return FALSE;
        Slice content = slice_of_array(((CachedBlock *)item)->content);
        gboolean valid =
            holds_records ? copy_record(content, number, to) : descend(content, &branch, &number);
        soft_cache_unpin(journal->blocks, item);
        if (!valid)
            return fail_damaged(journal, place, error);
        if (holds_records)
            return TRUE;
    }
}

GByteArray *journal_metadata(Journal *journal, GError **error)
{
    g_mutex_lock(&journal->lock);
    JournalPlace place = journal->root->metadata;
    g_mutex_unlock(&journal->lock);
    return place.length ? read_block(journal, place, error) : g_byte_array_new();
}

static guint64 end_of_commit(const JournalSlot *slot)
{
    return slot->commit ? slot->root.offset + slot->root.length : JOURNAL_FIRST_BLOCK;
}

static gboolean cut_off_uncommitted(Journal *journal, GError **error)
{
    guint64 size;
    guint64 end = end_of_commit(&journal->base);
    return disk_size(journal->file, &size, error) &&
           (size <= end || disk_truncate(journal->file, end, error));
}

/* J2. An earlier writer may have died at any point of this, so all of it is done again. The length
 * goes first because a torn write that extends a file can leave any bytes in it. */
static gboolean write_empty_journal(Journal *journal, GError **error)
{
    guint8 slots[JOURNAL_SLOTS_LENGTH];
    journal_slots_encode_empty(slots);
    g_autofree char *directory = g_path_get_dirname(journal_path(journal));
    return disk_truncate(journal->file, sizeof slots, error) && disk_sync(journal->file, error) &&
           disk_write(journal->file, slice_of(slots, sizeof slots), 0, error) &&
           disk_sync(journal->file, error) && disk_sync_directory(journal->disk, directory, error);
}

static void stop_writing(Journal *journal)
{
    g_clear_pointer(&journal->draft, journal_draft_free);
    disk_lock(journal->file, DISK_LOCK_DROP_LAST_BYTE, NULL);
}

static gboolean start_draft(Journal *journal, GError **error)
{
    g_mutex_lock(&journal->lock);
    if (refresh_locked(journal, &journal->base_index, error)) {
        journal->base = journal->slot;
        journal->draft =
            journal_draft_new(journal->file, journal->root, end_of_commit(&journal->base));
    }
    g_mutex_unlock(&journal->lock);
    return journal->draft != NULL;
}

gboolean journal_begin(Journal *journal, GError **error)
{
    g_assert(journal->mode == JOURNAL_WRITE);
    if (journal->draft)
        return TRUE;
    if (!disk_lock(journal->file, DISK_LOCK_LAST_BYTE, error))
        return FALSE;
    if (start_draft(journal, error) && (journal->base.commit ? cut_off_uncommitted(journal, error)
                                                             : write_empty_journal(journal, error)))
        return TRUE;
    stop_writing(journal);
    return FALSE;
}

void journal_rollback(Journal *journal)
{
    if (!journal->draft)
        return;
    /* If this fails, the next writer does it. */
    cut_off_uncommitted(journal, NULL);
    stop_writing(journal);
}

gboolean journal_add(Journal *journal, Slice record, guint64 *number, GError **error)
{
    if (journal_begin(journal, error) && journal_draft_add(journal->draft, record, number, error))
        return TRUE;
    journal_rollback(journal);
    return FALSE;
}

gboolean journal_set_metadata(Journal *journal, Slice metadata, GError **error)
{
    if (journal_begin(journal, error) &&
        journal_draft_set_metadata(journal->draft, metadata, error))
        return TRUE;
    journal_rollback(journal);
    return FALSE;
}

static gboolean write_slot(Journal *journal, guint index, const JournalSlot *slot, GError **error)
{
    guint8 bytes[JOURNAL_SLOT_LENGTH];
    journal_slot_encode(slot, bytes);
    return disk_write(journal->file, slice_of(bytes, sizeof bytes),
                      (guint64)index * JOURNAL_SLOT_SPACING, error) &&
           disk_sync(journal->file, error);
}

gboolean journal_commit(Journal *journal, GError **error)
{
    if (!journal->draft || !journal_draft_has_changes(journal->draft)) {
        journal_rollback(journal);
        return TRUE;
    }
    JournalSlot slot = {.commit = journal->base.commit + 1};
    g_autoptr(JournalRoot) root = journal_draft_finish(journal->draft, &slot.root, error);
    if (!root || !disk_sync(journal->file, error)) { /* J3 */
        journal_rollback(journal);
        return FALSE;
    }

    /* J4. From here on a slot may name the new blocks, so a failure must not cut them off. */
    gboolean published = write_slot(journal, 1 - journal->base_index, &slot, error) &&
                         write_slot(journal, journal->base_index, &slot, error);
    if (published) {
        g_mutex_lock(&journal->lock);
        show_commit(journal, &slot, g_steal_pointer(&root));
        g_mutex_unlock(&journal->lock);
    }
    stop_writing(journal);
    return published;
}
