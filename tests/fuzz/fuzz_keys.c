/* The keys, hints and attributes of files. Whatever parses must encode to the same again. */
#include "fs/attributes.h"
#include "fs/keys.h"
#include "fuzz.h"

static void parse_key(Slice input)
{
    Key key;
    guint64 number;
    guint64 id;
    char name[FS_NAME_MAX + 1];
    Cleanup cleanup;
    if (key_parse_entry(input, &id, name))
        key_of_entry(&key, id, name);
    else if (key_parse_inode(input, &id))
        key_of_inode(&key, id);
    else if (key_parse_chunk(input, &id, &number))
        key_of_chunk(&key, id, number);
    else if (key_parse_cleanup(input, &cleanup))
        key_of_cleanup(&key, &cleanup);
    else
        return;
    g_assert_true(slice_equal(key_slice(&key), input));
}

static void parse_hint(Slice input)
{
    Hint hint = hint_of(slice_of(input.data, MIN(input.length, HINT_MAX_LENGTH)));
    EntryHint parsed = hint_parse_file(&hint);
    Hint encoded = hint_of_file(parsed.ino, parsed.type, parsed.linked ? HINT_LINKED : 0);
    EntryHint again = hint_parse_file(&encoded);
    g_assert_true(again.ino == parsed.ino && again.type == parsed.type &&
                  again.linked == parsed.linked);
}

static void parse_attributes(Slice input)
{
    g_auto(Attributes) first = {0};
    g_auto(Attributes) second = {0};
    if (!attributes_decode(input, &first))
        return;
    g_assert_true(attributes_expiry_ms(&first) >= 0);
    g_autoptr(GByteArray) once = g_byte_array_new();
    g_autoptr(GByteArray) twice = g_byte_array_new();
    attributes_encode(&first, once);
    g_assert_true(attributes_decode(slice_of_array(once), &second));
    attributes_encode(&second, twice);
    g_assert_true(slice_equal(slice_of_array(once), slice_of_array(twice)));
}

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size)
{
    parse_key(slice_of(data, size));
    parse_hint(slice_of(data, size));
    parse_attributes(slice_of(data, size));
    return 0;
}
