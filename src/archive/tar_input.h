/* The bytes of a tar file, decompressed if they need to be.
 *
 * This is a stage of its own for two reasons. A compressor's checksum lies after the end of the
 * archive, where a tar reader stops. And libarchive does not verify gzip's, so zlib reads gzip. */
#pragma once

#include "archive/transfer.h"

typedef struct TarInput TarInput;

/* `input_bytes` is the total for progress. */
TarInput *tar_input_open(const Transfer *transfer, guint64 input_bytes, GError **error);
void tar_input_free(TarInput *input);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(TarInput, tar_input_free)

/* Sets `piece`, valid until the next call. It is empty at the end, once all checksums have held. */
gboolean tar_input_next(TarInput *input, Slice *piece, GError **error);
