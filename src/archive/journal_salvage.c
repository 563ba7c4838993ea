/* Blocks carry no mark to search for, so every offset is tried, from the back. A block's hash is
 * seeded with its offset, so not even a journal that is stored in a record can pass for this one.
 */
#include "archive/journal_salvage.h"

enum {
    WINDOW_LENGTH = 1024 * 1024,
    PAGE_LENGTH = 4096,
};

/* Page by page, so that a bad sector costs only its own, which reads as zeros. */
static void read_what_is_left(DiskFile *file, guint8 *to, gsize length, guint64 offset)
{
    memset(to, 0, length);
    for (gsize at = 0; at < length; at += PAGE_LENGTH)
        disk_read_some(file, to + at, PAGE_LENGTH, offset + at, NULL);
}

gboolean journal_find_earlier_root(DiskFile *file, JournalPlace *root)
{
    guint64 size;
    if (!disk_size(file, &size, NULL))
        return FALSE;
    /* A root may start in one window and end in the next. */
    const gsize length = WINDOW_LENGTH + JOURNAL_MAX_ROOT_LENGTH;
    G_STATIC_ASSERT(JOURNAL_MAX_ROOT_LENGTH % PAGE_LENGTH == 0);
    g_autofree guint8 *window = g_malloc(length);
    for (guint64 offset = MIN(root->offset, size); offset > 0;) {
        guint64 start = (offset - 1) / WINDOW_LENGTH * WINDOW_LENGTH;
        read_what_is_left(file, window, length, start);
        while (offset > start) {
            offset--;
            Slice bytes = slice_of(window + (offset - start), JOURNAL_MAX_ROOT_LENGTH);
            guint32 found = journal_root_measure(bytes, offset);
            if (found) {
                *root = (JournalPlace){offset, found};
                return TRUE;
            }
        }
    }
    return FALSE;
}
