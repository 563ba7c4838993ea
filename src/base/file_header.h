/* The first bytes of every file that sifs writes.
 *
 *    0  4  "SIFS"
 *    4  4  the kind of file, four letters
 *    8  4  format version
 *   12  8  an identifier, whose meaning depends on the kind
 *   20  4  checksum32 of bytes 0 to 19, seed 0
 *
 * This layout is the same in every version, so a newer file is told from a damaged one. */
#pragma once

#include "base/bytes.h"

enum {
    FORMAT_VERSION = 1,
    FILE_HEADER_LENGTH = 24
};

void file_header_encode(guint8 to[FILE_HEADER_LENGTH], const char *kind, guint64 id);

/* Checks the header at the start of `bytes`. Fails with ERROR_TOO_NEW or ERROR_DAMAGED, naming
 * `path`. `id` may be NULL. */
gboolean file_header_decode(Slice bytes, const char *kind, const char *path, guint64 *id,
                            GError **error);
