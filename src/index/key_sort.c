/* Keys are taken seven bytes at a time, as digits that compare as integers and lie in the array
 * itself. The array is merge-sorted by the first digit, then each stretch that agrees in it by the
 * second, and so on. A merge of parts that are in order already costs one comparison. */
#include "index/key_sort.h"

enum {
    DIGIT_BYTES = 7,
    DIGIT_LENGTH_MASK = 0xff,
    INSERTION_COUNT = 8
};

typedef struct {
    SortKey *keys;
    gsize count;
    gsize depth; /* they agree in so many bytes */
} Stretch;

/* The bytes, padded with zeroes, and then how many there are. */
static guint64 digit_at(const SortKey *key, gsize depth)
{
    gsize left = key->length - depth;
    if (left > DIGIT_BYTES) {
        guint64 bytes = GUINT64_SWAP_LE_BE(decode_fixed(key->bytes + depth, 8));
        return (bytes & ~(guint64)DIGIT_LENGTH_MASK) | DIGIT_BYTES;
    }
    guint64 digit = left;
    for (gsize i = 0; i < left; i++)
        digit |= (guint64)key->bytes[depth + i] << (8 * (DIGIT_BYTES - i));
    return digit;
}

static void insertion_sort(SortKey *keys, gsize count)
{
    for (gsize next = 1; next < count; next++) {
        SortKey key = keys[next];
        gsize at = next;
        for (; at > 0 && keys[at - 1].digit > key.digit; at--)
            keys[at] = keys[at - 1];
        keys[at] = key;
    }
}

/* Merges the first `middle` keys with the rest, which go through `spare` and are no more. */
static void merge(SortKey *keys, gsize middle, gsize count, SortKey *spare)
{
    if (keys[middle - 1].digit <= keys[middle].digit)
        return;
    gsize left = middle;
    gsize right = count - middle;
    memcpy(spare, keys + middle, right * sizeof *keys);
    while (left > 0 && right > 0) {
        gsize takes_left = keys[left - 1].digit > spare[right - 1].digit;
        const SortKey *highest = takes_left ? &keys[left - 1] : &spare[right - 1];
        keys[left + right - 1] = *highest;
        left -= takes_left;
        right -= 1 - takes_left;
    }
    memcpy(keys, spare, right * sizeof *keys);
}

static void sort_by_digit(Stretch stretch, SortKey *spare)
{
    SortKey *keys = stretch.keys;
    gsize count = stretch.count;
    for (gsize i = 0; i < count; i++)
        keys[i].digit = digit_at(&keys[i], stretch.depth);
    for (gsize first = 0; first < count; first += INSERTION_COUNT)
        insertion_sort(keys + first, MIN(INSERTION_COUNT, count - first));
    for (gsize width = INSERTION_COUNT; width < count; width *= 2) {
        for (gsize first = 0; first + width < count; first += 2 * width)
            merge(keys + first, width, MIN(2 * width, count - first), spare);
    }
}

/* Appends to `unsorted` the parts of a sorted stretch that its digits leave undecided. */
static void find_ties(Stretch stretch, GArray *unsorted)
{
    for (gsize first = 0, end = 0; first < stretch.count; first = end) {
        guint64 digit = stretch.keys[first].digit;
        while (end < stretch.count && stretch.keys[end].digit == digit)
            end++;
        if (end - first > 1 && (digit & DIGIT_LENGTH_MASK) == DIGIT_BYTES) {
            Stretch tie = {stretch.keys + first, end - first, stretch.depth + DIGIT_BYTES};
            g_array_append_val(unsorted, tie);
        }
    }
}

void key_sort(SortKey *keys, gsize count)
{
    if (count < 2)
        return;
    g_autofree SortKey *spare = g_new(SortKey, count / 2);
    g_autoptr(GArray) unsorted = g_array_new(FALSE, FALSE, sizeof(Stretch));
    Stretch stretch = {keys, count, 0};
    for (;;) {
        sort_by_digit(stretch, spare);
        find_ties(stretch, unsorted);
        if (unsorted->len == 0)
            return;
        stretch = g_array_index(unsorted, Stretch, unsorted->len - 1);
        g_array_set_size(unsorted, unsorted->len - 1);
    }
}
