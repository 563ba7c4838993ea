#include "base/file_header.h"

#include "base/checksum.h"
#include "base/error.h"

#define MAGIC "SIFS"

enum {
    TAG_LENGTH = 4,
    CHECKED_LENGTH = FILE_HEADER_LENGTH - 4
};

void file_header_encode(guint8 to[FILE_HEADER_LENGTH], const char *kind, guint64 id)
{
    guint8 *at = encode_bytes(to, slice_of(MAGIC, TAG_LENGTH));
    at = encode_bytes(at, slice_of(kind, TAG_LENGTH));
    at = encode_fixed(at, FORMAT_VERSION, 4);
    at = encode_fixed(at, id, 8);
    encode_fixed(at, checksum32(slice_of(to, CHECKED_LENGTH), 0), 4);
}

gboolean file_header_decode(Slice bytes, const char *kind, const char *path, guint64 *id,
                            GError **error)
{
    Reader reader = reader_of(bytes);
    Slice magic = read_bytes(&reader, TAG_LENGTH);
    Slice found_kind = read_bytes(&reader, TAG_LENGTH);
    guint32 version = (guint32)read_fixed(&reader, 4);
    guint64 found_id = read_fixed(&reader, 8);
    guint64 checksum = read_fixed(&reader, 4);

    if (reader.failed || !slice_equal(magic, slice_of(MAGIC, TAG_LENGTH)) ||
        checksum != checksum32(slice_of(bytes.data, CHECKED_LENGTH), 0))
        return fail(error, ERROR_DAMAGED, "%s: damaged file header at offset 0", path);
    if (version > FORMAT_VERSION)
        return fail(error, ERROR_TOO_NEW,
                    "%s has format version %u, and this sifs reads up to %d: upgrade sifs", path,
                    version, FORMAT_VERSION);
    if (!slice_equal(found_kind, slice_of(kind, TAG_LENGTH)))
        return fail(error, ERROR_DAMAGED, "%s: the header is that of another kind of file", path);
    if (id)
        *id = found_id;
    return TRUE;
}
