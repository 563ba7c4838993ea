/* Iteration: keys come from the index a page at a time, and each page starts after the last key of
 * the one before, so nothing is held in between. */
#include "base/error.h"
#include "store/store_private.h"

enum {
    FIRST_PAGE_KEYS = 4,
    MAX_PAGE_KEYS = 512,
    PAGE_GROWTH = 8,
    PAGE_KEY_BYTES = 1024 * 1024
};

typedef struct {
    guint key_start;
    guint key_length;
    RecordInfo info;
} PageEntry;

struct StoreIterator {
    Store *store;
    StoreFetch fetch;
    StoreFilter filter;
    void *filter_data;
    GByteArray *prefix;
    GByteArray *from; /* where the next page starts */
    guint page_limit;
    gboolean is_last_page;
    GArray *page;
    GByteArray *keys;
    guint next;
    StoreEntry entry;
};

StoreIterator *store_iterate(Store *store, Slice prefix, StoreFetch fetch)
{
    StoreIterator *iterator = g_new0(StoreIterator, 1);
    iterator->store = store;
    iterator->fetch = fetch;
    iterator->prefix = g_byte_array_new();
    iterator->from = g_byte_array_new();
    iterator->page = g_array_new(FALSE, FALSE, sizeof(PageEntry));
    iterator->keys = g_byte_array_new();
    append_bytes(iterator->prefix, prefix);
    store_iterator_seek(iterator, prefix);
    return iterator;
}

void store_iterator_free(StoreIterator *iterator)
{
    store_entry_clear(&iterator->entry);
    g_byte_array_unref(iterator->prefix);
    g_byte_array_unref(iterator->from);
    g_array_unref(iterator->page);
    g_byte_array_unref(iterator->keys);
    g_free(iterator);
}

void store_iterator_filter(StoreIterator *iterator, StoreFilter filter, void *data)
{
    iterator->filter = filter;
    iterator->filter_data = data;
}

void store_iterator_seek(StoreIterator *iterator, Slice key)
{
    g_byte_array_set_size(iterator->from, 0);
    append_bytes(iterator->from, key);
    g_array_set_size(iterator->page, 0);
    iterator->next = 0;
    iterator->page_limit = FIRST_PAGE_KEYS;
    iterator->is_last_page = FALSE;
}

void store_iterator_expect(StoreIterator *iterator, guint count)
{
    iterator->page_limit = CLAMP(count, 1, MAX_PAGE_KEYS);
}

static Slice key_at(const StoreIterator *iterator, guint place)
{
    const PageEntry *entry = &g_array_index(iterator->page, PageEntry, place);
    return slice_of(iterator->keys->data + entry->key_start, entry->key_length);
}

static void add_to_page(void *data, Slice key, const RecordInfo *info)
{
    StoreIterator *iterator = data;
    if (iterator->keys->len >= PAGE_KEY_BYTES) {
        iterator->is_last_page = FALSE;
        return;
    }
    PageEntry entry = {iterator->keys->len, (guint)key.length, *info};
    append_bytes(iterator->keys, key);
    g_array_append_val(iterator->page, entry);
    iterator->is_last_page = iterator->page->len < iterator->page_limit;
}

static gboolean fill_page(Store *store, void *data, GError **error)
{
    StoreIterator *iterator = data;
    g_array_set_size(iterator->page, 0);
    g_byte_array_set_size(iterator->keys, 0);
    iterator->next = 0;
    iterator->is_last_page = TRUE;
    if (!index_scan(store->index, slice_of_array(iterator->prefix), slice_of_array(iterator->from),
                    iterator->page_limit, add_to_page, iterator, error)) {
        g_array_set_size(iterator->page, 0);
        iterator->is_last_page = FALSE;
        return FALSE;
    }
    if (!iterator->is_last_page) {
        g_byte_array_set_size(iterator->from, 0);
        append_bytes(iterator->from, key_at(iterator, iterator->page->len - 1));
        append_fixed(iterator->from, 0, 1);
    }
    iterator->page_limit = MIN(iterator->page_limit * PAGE_GROWTH, MAX_PAGE_KEYS);
    return TRUE;
}

static gboolean fetch_entry(StoreIterator *iterator, GError **error)
{
    StoreEntry *entry = &iterator->entry;
    g_autoptr(GError) failure = NULL;
    if (!(iterator->fetch & (STORE_META | STORE_VALUE)) ||
        store_read_record(iterator->store, entry->key, iterator->fetch, entry, &failure))
        return TRUE;
    if (error_is(failure, LOG_RETIRED) || error_is(failure, ERROR_INDEX_DAMAGED))
        return store_load(iterator->store, entry->key, iterator->fetch, entry, error);
    return fail_with(error, failure);
}

gboolean store_iterator_next(StoreIterator *iterator, const StoreEntry **entry, GError **error)
{
    StoreEntry *current = &iterator->entry;
    for (*entry = NULL;;) {
        if (iterator->next == iterator->page->len) {
            if (iterator->is_last_page)
                return TRUE;
            if (!store_with_index(iterator->store, fill_page, iterator, error))
                return FALSE;
            continue;
        }
        current->found = TRUE;
        current->key = key_at(iterator, iterator->next);
        current->info = g_array_index(iterator->page, PageEntry, iterator->next++).info;
        current->meta = current->value = (Slice){0};
        if (!store_shows(iterator->store, &current->info, iterator->fetch) ||
            (iterator->filter &&
             !iterator->filter(iterator->filter_data, current->key, &current->info)))
            continue;
        gboolean fetched = fetch_entry(iterator, error);
        if (!fetched || current->found) {
            *entry = current->found ? current : NULL;
            return fetched;
        }
    }
}
