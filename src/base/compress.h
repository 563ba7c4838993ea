/* Compression of single blocks. Thread-safe. */
#pragma once

#include "base/bytes.h"

/* These numbers are stored on disk. */
typedef enum {
    COMPRESSION_NONE = 0,
    COMPRESSION_LZ4 = 1,
    COMPRESSION_ZSTD = 2,
} Compression;

const char *compression_name(Compression method);

/* Appends `raw` to `to`: compressed if that saves an eighth or more, else as it is. Returns the
 * method that was used. */
Compression compress_append(GByteArray *to, Compression method, Slice raw);

/* Expands `stored` into `to`. FALSE unless it is valid and yields exactly `length` bytes. */
gboolean decompress(Compression method, Slice stored, guint8 *to, gsize length);
