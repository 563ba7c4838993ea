/* An item is stored as the lengths of its key and its value, two bytes each, then both, and then
 * a checksum32 of all that, seeded with its offset in the Spill. */
#include "index/external_sort.h"

#include "base/checksum.h"
#include "base/error.h"
#include "base/spill.h"
#include "index/key_sort.h"

enum {
    LENGTH_BYTES = 2,
    ITEM_HEAD = 2 * LENGTH_BYTES,
    ITEM_TAIL = 4,
    SPILL_SHARE = 8, /* the Spill buffers one part in so many of the memory */
    READ_MIN_BYTES = 4096,
    READ_MAX_BYTES = 128 * 1024,
};

typedef struct {
    guint64 next; /* what is yet to be read from the Spill */
    guint64 end;
    GByteArray *buffer;
    gsize consumed; /* of the buffer, up to the end of `item` */
    SortItem item;
} Run;

struct ExternalSort {
    gsize memory_bytes;
    Spill *spill;
    GPtrArray *runs; /* Run; when merging, those not exhausted, as a heap with the lowest first */
    gsize read_bytes;

    GByteArray *unsorted;
    guint unsorted_count;
};

static void run_free(void *data)
{
    Run *run = data;
    g_byte_array_unref(run->buffer);
    g_free(run);
}

ExternalSort *external_sort_new(const Disk *disk, const char *directory, gsize memory_bytes)
{
    ExternalSort *sort = g_new0(ExternalSort, 1);
    sort->memory_bytes = memory_bytes;
    sort->spill = spill_new(disk, directory, memory_bytes / SPILL_SHARE);
    sort->runs = g_ptr_array_new_with_free_func(run_free);
    sort->unsorted = g_byte_array_new();
    return sort;
}

void external_sort_free(ExternalSort *sort)
{
    g_clear_pointer(&sort->unsorted, g_byte_array_unref);
    g_ptr_array_unref(sort->runs);
    spill_free(sort->spill);
    g_free(sort);
}

static SortItem item_at(const guint8 *stored)
{
    Slice key = slice_of(stored + ITEM_HEAD, (gsize)decode_fixed(stored, LENGTH_BYTES));
    gsize value_length = (gsize)decode_fixed(stored + LENGTH_BYTES, LENGTH_BYTES);
    return (SortItem){key, slice_of(key.data + key.length, value_length)};
}

/* Without the checksum. It reads only the head. */
static gsize checked_length(const guint8 *stored)
{
    return ITEM_HEAD + (gsize)decode_fixed(stored, LENGTH_BYTES) +
           (gsize)decode_fixed(stored + LENGTH_BYTES, LENGTH_BYTES);
}

static void spill_item(ExternalSort *sort, guint8 *stored)
{
    gsize length = checked_length(stored);
    guint32 checksum = checksum32(slice_of(stored, length), spill_length(sort->spill));
    encode_fixed(stored + length, checksum, ITEM_TAIL);
    spill_append(sort->spill, slice_of(stored, length + ITEM_TAIL));
}

static void write_run(ExternalSort *sort)
{
    g_autofree SortKey *keys = g_new(SortKey, sort->unsorted_count);
    guint8 *items = sort->unsorted->data;
    guint32 offset = 0;
    for (guint i = 0; i < sort->unsorted_count; i++) {
        keys[i] = sort_key_of(item_at(items + offset).key, offset);
        offset += (guint32)checked_length(items + offset) + ITEM_TAIL;
    }
    key_sort(keys, sort->unsorted_count);

    Run *run = g_new(Run, 1);
    *run = (Run){.next = spill_length(sort->spill), .buffer = g_byte_array_new()};
    for (guint i = 0; i < sort->unsorted_count; i++)
        spill_item(sort, items + keys[i].tag);
    run->end = spill_length(sort->spill);
    g_ptr_array_add(sort->runs, run);
    g_byte_array_set_size(sort->unsorted, 0);
    sort->unsorted_count = 0;
}

void external_sort_add(ExternalSort *sort, SortItem item)
{
    g_assert(item.key.length <= G_MAXUINT16 && item.value.length <= G_MAXUINT16);
    guint8 *at =
        append_room(sort->unsorted, ITEM_HEAD + item.key.length + item.value.length + ITEM_TAIL);
    at = encode_fixed(at, item.key.length, LENGTH_BYTES);
    at = encode_fixed(at, item.value.length, LENGTH_BYTES);
    encode_bytes(encode_bytes(at, item.key), item.value);
    sort->unsorted_count++;
    if (sort->unsorted->len + sort->unsorted_count * sizeof(SortKey) >= sort->memory_bytes)
        write_run(sort);
}

/* Where the run's next item lies in the Spill. */
static guint64 item_offset(const Run *run)
{
    return run->next - (run->buffer->len - run->consumed);
}

static gboolean fail_damaged(const Run *run, GError **error)
{
    return fail(error, ERROR_DAMAGED,
                "the index's scratch file is damaged at offset %" G_GUINT64_FORMAT,
                item_offset(run));
}

/* Makes the run's buffer hold `length` bytes that are not consumed. */
static gboolean buffer_at_least(const ExternalSort *sort, Run *run, gsize length, GError **error)
{
    gsize held = run->buffer->len - run->consumed;
    if (held >= length)
        return TRUE;
    if (run->end - run->next < length - held)
        return fail_damaged(run, error);
    gsize wanted = (gsize)MIN(MAX(length, sort->read_bytes) - held, run->end - run->next);
    g_byte_array_remove_range(run->buffer, 0, (guint)run->consumed);
    run->consumed = 0;
    run->next += wanted;
    return spill_read(sort->spill, append_room(run->buffer, wanted), wanted, run->next - wanted,
                      error);
}

static gboolean read_item(const ExternalSort *sort, Run *run, GError **error)
{
    if (!buffer_at_least(sort, run, ITEM_HEAD, error))
        return FALSE;
    gsize length = checked_length(run->buffer->data + run->consumed);
    if (!buffer_at_least(sort, run, length + ITEM_TAIL, error))
        return FALSE;
    const guint8 *stored = run->buffer->data + run->consumed;
    if (decode_fixed(stored + length, ITEM_TAIL) !=
        checksum32(slice_of(stored, length), item_offset(run)))
        return fail_damaged(run, error);
    run->item = item_at(stored);
    run->consumed += length + ITEM_TAIL;
    return TRUE;
}

static gboolean is_lower(const Run *left, const Run *right)
{
    return slice_compare(left->item.key, right->item.key) < 0;
}

static void sift_down(GPtrArray *heap, guint at)
{
    Run *run = heap->pdata[at];
    for (guint child; (child = 2 * at + 1) < heap->len; at = child) {
        if (child + 1 < heap->len && is_lower(heap->pdata[child + 1], heap->pdata[child]))
            child++;
        if (!is_lower(heap->pdata[child], run))
            break;
        heap->pdata[at] = heap->pdata[child];
    }
    heap->pdata[at] = run;
}

gboolean external_sort_finish(ExternalSort *sort, GError **error)
{
    if (sort->unsorted_count)
        write_run(sort);
    g_clear_pointer(&sort->unsorted, g_byte_array_unref);
    gsize share = sort->memory_bytes / MAX(sort->runs->len, 1);
    sort->read_bytes = CLAMP(share, READ_MIN_BYTES, READ_MAX_BYTES);
    for (guint at = sort->runs->len; at-- > 0;) {
        if (!read_item(sort, sort->runs->pdata[at], error))
            return FALSE;
        sift_down(sort->runs, at);
    }
    return TRUE;
}

const SortItem *external_sort_peek(const ExternalSort *sort)
{
    return sort->runs->len ? &((const Run *)sort->runs->pdata[0])->item : NULL;
}

gboolean external_sort_advance(ExternalSort *sort, GError **error)
{
    Run *run = sort->runs->pdata[0];
    if (item_offset(run) == run->end)
        g_ptr_array_remove_index_fast(sort->runs, 0);
    else if (!read_item(sort, run, error))
        return FALSE;
    if (sort->runs->len)
        sift_down(sort->runs, 0);
    return TRUE;
}
