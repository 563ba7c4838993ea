/* Listings: the entries in the store, merged with the files whose names are not logged yet. A file
 * passes from the second kind to the first inside the gate, so each page takes both in one stay. */
#include "fs/inode.h"

enum {
    FIRST_PAGE_ENTRIES = 8,
    MAX_PAGE_ENTRIES = 512,
    PAGE_GROWTH = 8
};

struct FsListing {
    Fs *fs;
    guint64 directory;
    gboolean shows_expired;
    StoreIterator *iterator;
    Key from; /* where the next page starts */
    gboolean is_last_page;
    guint page_limit;
    GArray *page; /* FsDirEntry */
    GStringChunk *names;
    guint next;
};

FsListing *fs_list(Fs *fs, guint64 directory)
{
    FsListing *listing = g_new0(FsListing, 1);
    listing->fs = fs;
    listing->directory = directory;
    listing->page = g_array_new(FALSE, FALSE, sizeof(FsDirEntry));
    listing->names = g_string_chunk_new(1024);
    fs_listing_seek(listing, "", FALSE);
    listing->iterator = store_iterate(fs->store, key_slice(&listing->from), STORE_EXPIRED_TOO);
    return listing;
}

void fs_listing_free(FsListing *listing)
{
    store_iterator_free(listing->iterator);
    g_array_unref(listing->page);
    g_string_chunk_free(listing->names);
    g_free(listing);
}

void fs_listing_show_expired(FsListing *listing)
{
    listing->shows_expired = TRUE;
}

static void start_from(FsListing *listing, const char *name, gboolean after)
{
    char clipped[FS_NAME_MAX + 1];
    after |= g_strlcpy(clipped, name, sizeof clipped) >= sizeof clipped;
    key_of_entry(&listing->from, listing->directory, clipped);
    if (after)
        listing->from.bytes[listing->from.length++] = 0;
}

void fs_listing_seek(FsListing *listing, const char *name, gboolean after)
{
    start_from(listing, name, after);
    g_array_set_size(listing->page, 0);
    listing->next = 0;
    listing->is_last_page = FALSE;
    listing->page_limit = FIRST_PAGE_ENTRIES;
}

static void add_entry(FsListing *listing, FsDirEntry entry)
{
    entry.name = g_string_chunk_insert(listing->names, entry.name);
    g_array_append_val(listing->page, entry);
}

/* Adds the created files that come before `limit`, or all of them if it is NULL. */
static void add_created(FsListing *listing, GTreeNode **node, const char *limit)
{
    for (; *node; *node = g_tree_node_next(*node)) {
        const Inode *inode = g_tree_node_value(*node);
        const Place *place = &inode->now.place;
        if (place->parent != listing->directory || (limit && strcmp(place->name, limit) >= 0))
            break;
        add_entry(listing, (FsDirEntry){place->name, inode->ino, S_IFREG,
                                        attributes_expiry_ms(&inode->now.attributes)});
    }
}

/* The index has the time in the record, which a write that is not logged yet may have moved. */
static gboolean find_expiry(Fs *fs, const StoreEntry *entry, const EntryHint *hint,
                            gint64 *expires_ms, GError **error)
{
    *expires_ms = entry->info.expires_ms;
    if (hint->linked || g_hash_table_size(fs->deferred)) {
        g_autoptr(Inode) inode = (Inode *)soft_cache_poll(fs->inodes, hint->ino);
        if (inode) {
            *expires_ms = attributes_expiry_ms(&inode->now.attributes);
            return TRUE;
        }
    }
    if (!hint->linked)
        return TRUE;
    Key key;
    key_of_inode(&key, hint->ino);
    StoreEntry record = {0};
    if (!store_load(fs->store, key_slice(&key), STORE_EXPIRED_TOO, &record, error))
        return FALSE;
    *expires_ms = record.found ? record.info.expires_ms : 0;
    return TRUE;
}

static gboolean gather(FsListing *listing, GError **error)
{
    GTreeNode *created = g_tree_lower_bound(listing->fs->created, &listing->from);
    store_iterator_seek(listing->iterator, key_slice(&listing->from));
    store_iterator_expect(listing->iterator, listing->page_limit);
    for (guint count = 0; count < listing->page_limit;) {
        const StoreEntry *entry;
        if (!store_iterator_next(listing->iterator, &entry, error))
            return FALSE;
        if (!entry) {
            add_created(listing, &created, NULL);
            listing->is_last_page = TRUE;
            break;
        }
        guint64 parent;
        char name[FS_NAME_MAX + 1];
        if (!key_parse_entry(entry->key, &parent, name))
            continue;
        EntryHint hint = hint_parse_file(&entry->info.hint);
        FsDirEntry found = {name, hint.ino, hint.type, 0};
        if (!find_expiry(listing->fs, entry, &hint, &found.expires_ms, error))
            return FALSE;
        add_created(listing, &created, name);
        add_entry(listing, found);
        count++;
    }
    return TRUE;
}

static gboolean fill_page(FsListing *listing, GError **error)
{
    GArray *page = listing->page;
    g_array_set_size(page, 0);
    g_string_chunk_clear(listing->names);
    listing->next = 0;
    if (!gather(listing, error)) {
        g_array_set_size(page, 0);
        return FALSE;
    }
    if (page->len)
        start_from(listing, g_array_index(page, FsDirEntry, page->len - 1).name, TRUE);
    listing->page_limit = MIN(listing->page_limit * PAGE_GROWTH, MAX_PAGE_ENTRIES);
    return TRUE;
}

/* FALSE if it takes another page to tell. */
static gboolean take_from_page(FsListing *listing, const FsDirEntry **entry)
{
    while (listing->next < listing->page->len) {
        *entry = &g_array_index(listing->page, FsDirEntry, listing->next++);
        gint64 expires_ms = (*entry)->expires_ms;
        if (!expires_ms || listing->shows_expired || expires_ms > env_now_ms(listing->fs->env))
            return TRUE;
    }
    *entry = NULL;
    return listing->is_last_page;
}

gboolean fs_listing_advance(FsListing *listing, const FsDirEntry **entry, GError **error)
{
    while (!take_from_page(listing, entry)) {
        if (!fill_page(listing, error))
            return FALSE;
    }
    return TRUE;
}

gboolean fs_listing_next(FsListing *listing, const FsDirEntry **entry, GError **error)
{
    while (!take_from_page(listing, entry)) {
        g_autoptr(GatePass) pass = gate_enter_shared(&listing->fs->gate);
        if (!fill_page(listing, error))
            return FALSE;
    }
    return TRUE;
}
