#include "index/node_image.h"

#include "base/checksum.h"

enum {
    LENGTH_OFFSET = 4,
    LEVEL_OFFSET = 8,
    FIELD_LENGTH = 2, /* of a count, a key's length, and a place in the table */
    EMPTY_LENGTH = LEVEL_OFFSET + 1 + 2 * FIELD_LENGTH,
    NODE_MAX_LENGTH = 2 * KEY_MAX_LENGTH + 128,
    MALLOC_OVERHEAD = 16,
    SPARE_BYTES = 256 * 1024,
    MAX_SPARES = 64,
    CACHE_LINE_LENGTH = 64,
    PREFETCH_MAX_LENGTH = 4096,
};

struct ImagePool {
    gsize node_size;
    GMutex lock;
    guint count;
    NodeImage *spare[MAX_SPARES];
};

ImagePool *image_pool_new(gsize node_size)
{
    g_assert(node_size >= NODE_SIZE_MIN && node_size <= NODE_SIZE_MAX);
    ImagePool *pool = g_new0(ImagePool, 1);
    pool->node_size = node_size;
    g_mutex_init(&pool->lock);
    return pool;
}

void image_pool_free(ImagePool *pool)
{
    for (guint i = 0; i < pool->count; i++)
        g_free(pool->spare[i]);
    g_mutex_clear(&pool->lock);
    g_free(pool);
}

static gsize room_for(const ImagePool *pool, gsize length)
{
    gsize block = pool->node_size;
    return length <= block ? block : (length + block - 1) / block * block;
}

static NodeImage *take_spare(ImagePool *pool)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&pool->lock);
    return pool->count ? pool->spare[--pool->count] : NULL;
}

static gboolean keep_spare(ImagePool *pool, NodeImage *image)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&pool->lock);
    if (pool->count == MAX_SPARES || pool->count * pool->node_size >= SPARE_BYTES)
        return FALSE;
    pool->spare[pool->count++] = image;
    return TRUE;
}

NodeImage *node_image_new(ImagePool *pool, gsize length)
{
    gsize room = room_for(pool, length);
    NodeImage *image = room == pool->node_size ? take_spare(pool) : NULL;
    if (!image)
        image = g_malloc(sizeof *image + room);
    *image = (NodeImage){.room = room};
    return image;
}

void node_image_free(ImagePool *pool, NodeImage *image)
{
    if (image->level > 0)
        g_free(image->starts);
    if (image->room != pool->node_size || !keep_spare(pool, image))
        g_free(image);
}

gsize node_image_cost(const NodeImage *image)
{
    gsize table = image->level > 0 ? (gsize)image->count * FIELD_LENGTH + MALLOC_OVERHEAD : 0;
    return sizeof *image + image->room + MALLOC_OVERHEAD + table;
}

static gsize get_field(const guint8 *at)
{
    return (gsize)decode_fixed(at, FIELD_LENGTH);
}

static gsize get_start(const NodeImage *image, gsize slot)
{
    return get_field(image->starts + slot * FIELD_LENGTH);
}

static void set_start(NodeImage *image, gsize slot, gsize start)
{
    encode_fixed(image->starts + slot * FIELD_LENGTH, start, FIELD_LENGTH);
}

/* Where the cell in `slot` starts, or with `count`, where the last one ends. */
static gsize boundary(const NodeImage *image, guint slot)
{
    return slot < image->count ? get_start(image, slot) : image->cells.length;
}

gsize node_image_claimed_length(const NodeImage *image)
{
    gsize length = (gsize)decode_fixed(image->bytes + LENGTH_OFFSET, 4);
    return length >= EMPTY_LENGTH && length <= NODE_MAX_LENGTH ? length : 0;
}

static guint32 compute_checksum(const NodeImage *image, gsize length, guint64 seed)
{
    return checksum32(slice_after(slice_of(image->bytes, length), LENGTH_OFFSET), seed);
}

gboolean node_image_is_intact(const NodeImage *image, guint64 seed)
{
    gsize length = node_image_claimed_length(image);
    return length && length <= image->room &&
           decode_fixed(image->bytes, 4) == compute_checksum(image, length, seed);
}

Slice node_image_seal(NodeImage *image, guint64 seed)
{
    encode_fixed(image->bytes, compute_checksum(image, image->length, seed), 4);
    memset(image->bytes + image->length, 0, image->room - image->length);
    return slice_of(image->bytes, image->room);
}

static gsize trailer_length(guint level, guint count)
{
    return level > 0 ? NODE_CHILD_LENGTH : (gsize)count * FIELD_LENGTH;
}

/* Sets the fields from the bytes before the first cell. */
static gboolean parse_head(NodeImage *image)
{
    image->length = node_image_claimed_length(image);
    if (!image->length || image->length > image->room)
        return FALSE;
    Reader reader = reader_of(slice_after(slice_of(image->bytes, image->length), LEVEL_OFFSET));
    image->level = (guint)read_fixed(&reader, 1);
    image->prefix = read_bytes(&reader, read_fixed(&reader, FIELD_LENGTH));
    image->count = (guint)read_fixed(&reader, FIELD_LENGTH);
    gsize trailer = trailer_length(image->level, image->count);
    if (reader.failed || image->level > NODE_MAX_LEVEL || image->prefix.length > KEY_MAX_LENGTH ||
        trailer > reader.rest.length)
        return FALSE;
    image->cells = slice_of(reader.rest.data, reader.rest.length - trailer);
    if ((gsize)image->count * FIELD_LENGTH > image->cells.length)
        return FALSE;
    image->starts = image->level > 0 ? g_malloc_n(image->count, FIELD_LENGTH)
                                     : image->bytes + image->length - trailer;
    return TRUE;
}

static gboolean check_leaf_table(const NodeImage *image)
{
    gsize longest_suffix = KEY_MAX_LENGTH - image->prefix.length;
    gsize end = image->cells.length;
    for (gsize slot = image->count; slot-- > 0;) {
        gsize start = get_start(image, slot);
        if (start + FIELD_LENGTH > end)
            return FALSE;
        gsize suffix = get_field(image->cells.data + start);
        if (suffix > longest_suffix || start + FIELD_LENGTH + suffix >= end)
            return FALSE;
        end = start;
    }
    return end == 0;
}

static gboolean make_inner_table(NodeImage *image)
{
    Reader reader = reader_of(image->cells);
    for (guint slot = 0; slot < image->count; slot++) {
        gsize start = image->cells.length - reader.rest.length;
        Slice suffix = read_bytes(&reader, read_fixed(&reader, FIELD_LENGTH));
        read_bytes(&reader, NODE_CHILD_LENGTH);
        if (start > G_MAXUINT16 || image->prefix.length + suffix.length > KEY_MAX_LENGTH)
            return FALSE;
        set_start(image, slot, start);
    }
    return image->count > 0 && reader_finished(&reader);
}

gboolean node_image_parse(NodeImage *image)
{
    return parse_head(image) &&
           (image->level > 0 ? make_inner_table(image) : check_leaf_table(image));
}

Slice node_image_suffix(const NodeImage *image, guint slot)
{
    const guint8 *cell = image->cells.data + get_start(image, slot);
    return slice_of(cell + FIELD_LENGTH, get_field(cell));
}

Slice node_image_value(const NodeImage *image, guint slot)
{
    if (slot == image->count)
        return slice_of(image->cells.data + image->cells.length, NODE_CHILD_LENGTH);
    Slice suffix = node_image_suffix(image, slot);
    const guint8 *value = suffix.data + suffix.length;
    return slice_of(value, (gsize)(image->cells.data + boundary(image, slot + 1) - value));
}

guint64 node_image_child(const NodeImage *image, guint slot)
{
    return decode_fixed(node_image_value(image, slot).data, NODE_CHILD_LENGTH);
}

void node_image_prefetch(const NodeImage *image, gsize node_size)
{
    __builtin_prefetch(image);
    for (gsize at = 0; at < MIN(node_size, PREFETCH_MAX_LENGTH); at += CACHE_LINE_LENGTH)
        __builtin_prefetch(image->bytes + at);
}

/* 0 if `key` has the prefix; else its order to all keys that do. */
static int compare_with_prefix(const NodeImage *image, Slice key)
{
    return slice_compare(slice_of(key.data, MIN(key.length, image->prefix.length)), image->prefix);
}

int node_image_compare(const NodeImage *image, Slice key, guint slot)
{
    int order = compare_with_prefix(image, key);
    if (order)
        return order;
    return slice_compare(slice_after(key, image->prefix.length), node_image_suffix(image, slot));
}

guint node_image_search(const NodeImage *image, Slice key, guint first, gboolean *equal)
{
    *equal = FALSE;
    int order = compare_with_prefix(image, key);
    if (order)
        return order < 0 ? first : image->count;
    Slice suffix = slice_after(key, image->prefix.length);
    guint low = first;
    guint high = image->count;
    while (low < high) {
        guint middle = (low + high) / 2;
        order = slice_compare(suffix, node_image_suffix(image, middle));
        if (order == 0) {
            *equal = TRUE;
            return middle;
        }
        if (order < 0)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

guint node_image_route(const NodeImage *image, Slice key)
{
    gboolean equal;
    guint slot = node_image_search(image, key, 0, &equal);
    return equal ? slot + 1 : slot;
}

/* With its whole key, and in a leaf its place in the table. */
static gsize cell_length(guint level, const Cell *cell)
{
    return FIELD_LENGTH + cell->key.length + cell->value.length + (level > 0 ? 0 : FIELD_LENGTH);
}

static gsize prefix_length(const Cell *cells, guint keys)
{
    return keys ? common_prefix_length(cells[0].key, cells[keys - 1].key) : 0;
}

static gsize node_length(guint level, guint keys, gsize cell_bytes, gsize prefix)
{
    return EMPTY_LENGTH + trailer_length(level, 0) + prefix + cell_bytes - keys * prefix;
}

guint node_image_fit(guint level, const Cell *cells, guint count, gsize length)
{
    guint keyless = level > 0 ? 1 : 0;
    gsize cell_bytes = 0;
    for (guint keys = 1; keys + keyless <= count; keys++) {
        cell_bytes += cell_length(level, &cells[keys - 1]);
        if (node_length(level, keys, cell_bytes, prefix_length(cells, keys)) > length)
            return keys - 1 + keyless;
    }
    return count;
}

/* An image whose cells and trailer are yet to be written. */
static NodeImage *begin_image(ImagePool *pool, gsize length, guint level, Slice prefix, guint keys)
{
    NodeImage *image = node_image_new(pool, length);
    guint8 *at = encode_fixed(image->bytes + LENGTH_OFFSET, length, 4);
    at = encode_fixed(at, level, 1);
    at = encode_fixed(at, prefix.length, FIELD_LENGTH);
    at = encode_bytes(at, prefix);
    encode_fixed(at, keys, FIELD_LENGTH);
    gboolean parsed = parse_head(image);
    g_assert(parsed);
    return image;
}

typedef struct {
    NodeImage *image;
    guint slot;
    gsize start;
} CellWriter;

static guint8 *writer_position(const CellWriter *writer)
{
    return writer->image->bytes + EMPTY_LENGTH + writer->image->prefix.length + writer->start;
}

static void write_cell(CellWriter *writer, const Cell *cell)
{
    Slice suffix = slice_after(cell->key, writer->image->prefix.length);
    guint8 *at = encode_fixed(writer_position(writer), suffix.length, FIELD_LENGTH);
    encode_bytes(encode_bytes(at, suffix), cell->value);
    set_start(writer->image, writer->slot++, writer->start);
    writer->start += FIELD_LENGTH + suffix.length + cell->value.length;
}

/* Adds `shift` to each of `count` places, four at a time: all stay below 2^16, so whatever one
 * carries into the next cancels out. */
static void shift_table(guint8 *to, const guint8 *from, gsize count, guint64 shift)
{
    guint64 shifts = shift * G_GUINT64_CONSTANT(0x0001000100010001);
    gsize length = count * FIELD_LENGTH;
    gsize at = 0;
    for (; at + 8 <= length; at += 8)
        encode_fixed(to + at, decode_fixed(from + at, 8) + shifts, 8);
    for (; at < length; at += FIELD_LENGTH)
        encode_fixed(to + at, get_field(from + at) + shift, FIELD_LENGTH);
}

static void copy_cells(CellWriter *writer, const NodeImage *from, guint first, guint end)
{
    gsize start = boundary(from, first);
    Slice run = slice_of(from->cells.data + start, boundary(from, end) - start);
    encode_bytes(writer_position(writer), run);
    shift_table(writer->image->starts + (gsize)writer->slot * FIELD_LENGTH,
                from->starts + (gsize)first * FIELD_LENGTH, end - first,
                (guint64)writer->start - start);
    writer->slot += end - first;
    writer->start += run.length;
}

NodeImage *node_image_build(ImagePool *pool, guint level, const Cell *cells, guint count)
{
    guint keys = level > 0 ? count - 1 : count;
    gsize cell_bytes = 0;
    for (guint i = 0; i < keys; i++)
        cell_bytes += cell_length(level, &cells[i]);
    Slice prefix = slice_of(keys ? cells[0].key.data : NULL, prefix_length(cells, keys));

    gsize length = node_length(level, keys, cell_bytes, prefix.length);
    CellWriter writer = {.image = begin_image(pool, length, level, prefix, keys)};
    for (guint i = 0; i < keys; i++)
        write_cell(&writer, &cells[i]);
    if (level > 0)
        encode_bytes(writer_position(&writer), cells[keys].value);
    return writer.image;
}

NodeImage *node_image_edit(ImagePool *pool, const NodeImage *leaf, const LeafEdit *edits,
                           guint count)
{
    gsize length = leaf->length;
    guint keys = leaf->count;
    for (const LeafEdit *edit = edits; edit < edits + count; edit++) {
        if (edit->removes) {
            length -= boundary(leaf, edit->slot + 1) - boundary(leaf, edit->slot) + FIELD_LENGTH;
            keys--;
        }
        if (edit->added.value.length) {
            if (!slice_has_prefix(edit->added.key, leaf->prefix))
                return NULL;
            length += cell_length(0, &edit->added) - leaf->prefix.length;
            keys++;
        }
    }
    if (length > pool->node_size || leaf->room != pool->node_size)
        return NULL;

    CellWriter writer = {.image = begin_image(pool, length, 0, leaf->prefix, keys)};
    guint next = 0;
    for (const LeafEdit *edit = edits; edit < edits + count; edit++) {
        copy_cells(&writer, leaf, next, edit->slot);
        if (edit->added.value.length)
            write_cell(&writer, &edit->added);
        next = edit->removes ? edit->slot + 1 : edit->slot;
    }
    copy_cells(&writer, leaf, next, leaf->count);
    return writer.image;
}
