/* The parts of the index that stand alone: the node codec, free blocks and sorting. */
#include "unit/index_model.h"

#include "index/external_sort.h"
#include "index/free_blocks.h"
#include "index/index_entry.h"
#include "index/node_split.h"

TestSuite(index_parts, .timeout = 300);

static Cell cell_of(const char *key, const char *value)
{
    return (Cell){slice_of_string(key), slice_of_string(value)};
}

static void assert_image(guint level, const Cell *cells, guint count, Slice expected)
{
    g_autoptr(ImagePool) pool = image_pool_new(128);
    NodeImage *image = node_image_build(pool, level, cells, count);
    g_assert_cmpmem(image->bytes + 4, image->length - 4, expected.data, expected.length);
    node_image_free(pool, image);
}

Test(index_parts, nodes_and_entries_have_the_documented_bytes)
{
    const char leaf[] = "\x26\0\0\0"
                        "\0"
                        "\1\0a"
                        "\2\0"
                        "\1\0bEEEEEEE"
                        "\1\0cFFFFFFF"
                        "\0\0\x0a\0";
    assert_image(0, (Cell[]){cell_of("ab", "EEEEEEE"), cell_of("ac", "FFFFFFF")}, 2,
                 slice_of(leaf, sizeof leaf - 1));

    const char inner[] = "\x2d\0\0\0"
                         "\1"
                         "\1\0a"
                         "\2\0"
                         "\1\0bLLLLLLLL"
                         "\2\0cdMMMMMMMM"
                         "RRRRRRRR";
    assert_image(
        1, (Cell[]){cell_of("ab", "LLLLLLLL"), cell_of("acd", "MMMMMMMM"), cell_of("", "RRRRRRRR")},
        3, slice_of(inner, sizeof inner - 1));

    IndexEntry entry = {{{2, 0x01020304, 300}, .expires_ms = 5, .hint = {2, "hi"}}, 1};
    guint8 bytes[INDEX_ENTRY_MAX_LENGTH];
    cr_assert(slice_equal(index_entry_encode(&entry, bytes),
                          slice_of_string("\x62\4\3\2\1\2\xac\2\5hi")));
}

Test(index_parts, a_pivot_is_the_shortest_that_divides)
{
    const Cell cells[] = {cell_of("apple", "-"), cell_of("apricot", "-"),
                          cell_of("apricots!", "-")};
    NodeSplit split = {.cells = cells, .count = 3};
    cr_assert(slice_equal(node_split_pivot(&split, 1), slice_of_string("apr")));
    cr_assert(slice_equal(node_split_pivot(&split, 2), slice_of_string("apricots")));
}

static void assert_within(const NodeImage *image, Slice part)
{
    g_assert_true(part.data >= image->bytes && part.length <= image->length &&
                  part.data + part.length <= image->bytes + image->length);
}

Test(index_parts, the_parser_trusts_nothing)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(announce_seed());
    g_autoptr(ImagePool) pool = image_pool_new(128);
    const Cell cells[] = {cell_of("k", "12345678"), cell_of("key", "12345678"),
                          cell_of("keys", "12345678"), cell_of("kite", "12345678")};
    guint accepted = 0;
    guint runs = 1000 + scaled(300000);
    for (guint run = 0; run < runs; run++) {
        NodeImage *sound = node_image_build(pool, run % 2, cells, G_N_ELEMENTS(cells));
        NodeImage *image = node_image_new(pool, 0);
        encode_bytes(image->bytes, node_image_seal(sound, 0));
        for (guint changes = 1 + run % 3; changes > 0; changes--)
            image->bytes[g_rand_int_range(random, 4, (gint32)sound->length)] +=
                (guint8)g_rand_int_range(random, -3, run % 5 ? 4 : 256);
        if (node_image_parse(image)) {
            accepted++;
            for (guint slot = 0; slot < image->count; slot++) {
                assert_within(image, node_image_suffix(image, slot));
                assert_within(image, node_image_value(image, slot));
            }
            guint slot = node_image_route(image, slice_of_string("kez"));
            if (image->level > 0)
                assert_within(image, node_image_value(image, slot));
        }
        node_image_free(pool, image);
        node_image_free(pool, sound);
    }
    cr_assert(accepted > 0 && accepted < runs);
}

Test(index_parts, free_blocks_are_joined_reused_and_cut_off_the_end)
{
    g_autoptr(FreeBlocks) blocks = free_blocks_new();
    cr_assert_eq(free_blocks_allocate(blocks, 10), 1);
    cr_assert(free_blocks_release(blocks, 2, 1) && free_blocks_release(blocks, 5, 1) &&
              free_blocks_release(blocks, 7, 1) && free_blocks_release(blocks, 6, 1));
    cr_assert_not(free_blocks_release(blocks, 0, 1) || free_blocks_release(blocks, 4, 2) ||
                  free_blocks_release(blocks, 7, 2) || free_blocks_release(blocks, 10, 2));

    g_autoptr(GByteArray) saved = g_byte_array_new();
    free_blocks_encode(blocks, saved);
    cr_assert(slice_equal(slice_of_array(saved), slice_of_string("\13\2\2\1\2\3")));
    Reader reader = reader_of(slice_of_array(saved));
    g_autoptr(FreeBlocks) loaded = free_blocks_decode(&reader);
    cr_assert(reader_finished(&reader));

    cr_assert_eq(free_blocks_allocate(loaded, 2), 5);
    cr_assert_eq(free_blocks_allocate(loaded, 1), 2);
    cr_assert(free_blocks_release(loaded, 8, 3));
    cr_assert_eq(free_blocks_end(loaded), 7);
}

Test(index_parts, free_blocks_refuse_impossible_runs)
{
    const Slice cases[] = {slice_of("\0\0", 2),     slice_of("\5\1\0\1", 4),
                           slice_of("\5\1\1\0", 4), slice_of("\5\1\1\4", 4),
                           slice_of("\5\1\6\1", 4), slice_of("\5\2\1\1", 4)};
    for (guint i = 0; i < G_N_ELEMENTS(cases); i++) {
        Reader reader = reader_of(cases[i]);
        free_blocks_free(free_blocks_decode(&reader));
        cr_assert(reader.failed, "case %u", i);
    }
}

/* Each of the model's keys goes in twice, in no order, with its number as the value. */
static ExternalSort *sort_keys(Model *model, gsize memory_bytes)
{
    ExternalSort *sort = external_sort_new(&model->env.disk, INDEX_DIRECTORY, memory_bytes);
    guint count = model->keys->len;
    for (guint64 i = 0; i < (guint64)2 * count; i++) {
        guint number = (guint)(i * 1000003 % count);
        external_sort_add(
            sort, (SortItem){key_slice(key_at(model, number)), slice_of(&number, sizeof number)});
    }
    return sort;
}

static Model *model_to_sort(void)
{
    IndexConfig shape = {.segments = 1, .node_size = 128, .queue_length = 1};
    Model *model = model_new(shape, FALSE, announce_seed());
    model_add_random_keys(model, 8000, 200, KEY_MAX_LENGTH);
    return model;
}

Test(index_parts, sorts_in_any_memory_even_on_a_full_disk)
{
    g_autoptr(Model) model = model_to_sort();
    const gsize memories[] = {1, 5000, 100000, 64 * MIB, 20000};
    for (guint i = 0; i < G_N_ELEMENTS(memories); i++) {
        if (i == G_N_ELEMENTS(memories) - 1)
            sim_disk_set_capacity(model->disk, 100000);
        g_autoptr(ExternalSort) sort = sort_keys(model, memories[i]);
        cr_assert(external_sort_finish(sort, NULL));
        for (guint place = 0; place < 2 * model->keys->len; place++) {
            const SortItem *item = external_sort_peek(sort);
            guint number = place / 2;
            g_assert_true(slice_equal(item->key, key_slice(key_at(model, number))));
            g_assert_true(slice_equal(item->value, slice_of(&number, sizeof number)));
            g_assert_true(external_sort_advance(sort, NULL));
        }
        cr_assert_null(external_sort_peek(sort));
    }
}

static gssize read_flipped(void *backend, int handle, void *to, gsize length, guint64 offset)
{
    gssize count = sim_disk_env(backend).disk.ops->read(backend, handle, to, length, offset);
    if (count > 0 && offset == 0)
        ((guint8 *)to)[count / 2] ^= 1;
    return count;
}

Test(index_parts, a_sort_notices_a_damaged_scratch_file)
{
    g_autoptr(Model) model = model_to_sort();
    DiskOps ops = *model->env.disk.ops;
    ops.read = read_flipped;
    model->env.disk.ops = &ops;
    g_autoptr(ExternalSort) sort = sort_keys(model, 100000);
    g_autoptr(GError) error = NULL;
    gboolean read = external_sort_finish(sort, &error);
    while (read && external_sort_peek(sort))
        read = external_sort_advance(sort, &error);
    cr_assert(error_is(error, ERROR_DAMAGED));
}
