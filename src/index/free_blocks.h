/* Which blocks of a segment file are free. Block 0 is the file's header. Not thread-safe.
 *
 * Saved as varints: the end, the number of free runs, and for each run, in order, its distance
 * from the end of the one before (or from block 0) and its length. */
#pragma once

#include "base/bytes.h"

typedef struct FreeBlocks FreeBlocks;

FreeBlocks *free_blocks_new(void);
void free_blocks_free(FreeBlocks *blocks);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(FreeBlocks, free_blocks_free)

/* The first of `count` adjacent blocks, as low as possible so that the file can shrink. */
guint32 free_blocks_allocate(FreeBlocks *blocks, guint32 count);

/* FALSE, and no change, unless all of them are in use. */
gboolean free_blocks_release(FreeBlocks *blocks, guint32 first, guint32 count);

/* The block after the last that is in use. */
guint32 free_blocks_end(const FreeBlocks *blocks);

void free_blocks_encode(const FreeBlocks *blocks, GByteArray *to);

/* If the bytes are invalid, `reader` fails and the result is only good to be freed. */
FreeBlocks *free_blocks_decode(Reader *reader);
