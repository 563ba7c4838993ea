/* Expiry. Readers hide an entry once its time has come; a purge then deletes it. */
#include "base/error.h"
#include "store/store_private.h"

gint64 store_next_expiry_ms(Store *store)
{
    return store->next_expiry_ms;
}

void store_forget_expiry(Store *store)
{
    store->next_expiry_ms = G_MAXINT64;
}

void store_note_expiry(Store *store, gint64 expires_ms)
{
    gint64 known = expires_ms ? store->next_expiry_ms : 0;
    while (expires_ms < known &&
           !atomic_compare_exchange_weak(&store->next_expiry_ms, &known, expires_ms))
        continue;
}

/* By compare-and-set, so that a write which comes in between stays. */
static gboolean purge_entry(Store *store, const StoreEntry *entry, StorePurgeListener listener,
                            void *data, GError **error)
{
    g_autoptr(Batch) batch = batch_new(COMPRESSION_NONE);
    batch_delete(batch, entry->key);
    batch_require(batch, entry->key, entry->info.position);
    batch_allow_reserve(batch);
    g_autoptr(GError) failure = NULL;
    if (!store_apply(store, batch, &failure)) {
        /* The Compactor may have been the one to change it: the next purge looks again. */
        store_note_expiry(store, entry->info.expires_ms);
        return error_is(failure, ECANCELED) || fail_with(error, failure);
    }
    if (listener)
        listener(data, entry->key);
    return TRUE;
}

static gboolean purge_all(Store *store, StorePurgeListener listener, void *data, GError **error)
{
    g_autoptr(StoreIterator) iterator = store_iterate(store, (Slice){0}, STORE_EXPIRED_TOO);
    const StoreEntry *entry;
    while (store_iterator_next(iterator, &entry, error)) {
        if (!entry)
            return TRUE;
        if (store_shows(store, &entry->info, STORE_KEY_ONLY))
            store_note_expiry(store, entry->info.expires_ms);
        else if (!purge_entry(store, entry, listener, data, error))
            break;
    }
    return FALSE;
}

gboolean store_purge(Store *store, StorePurgeListener listener, void *data, GError **error)
{
    if (!store_check_not_read_only(store, error))
        return FALSE;
    gint64 earliest_ms = store_next_expiry_ms(store);
    store_forget_expiry(store);
    if (purge_all(store, listener, data, error))
        return TRUE;
    store_note_expiry(store, earliest_ms);
    return FALSE;
}
