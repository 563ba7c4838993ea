#include "index/arena.h"

enum {
    FIRST_CHUNK_LENGTH = 512,
    LARGEST_CHUNK_LENGTH = 256 * 1024
};

struct ArenaChunk {
    ArenaChunk *older;
    gsize length;
    guint8 bytes[];
};

static void add_chunk(Arena *arena, gsize needed)
{
    gsize length = MAX(needed, CLAMP(2 * arena->used, FIRST_CHUNK_LENGTH, LARGEST_CHUNK_LENGTH));
    ArenaChunk *chunk = g_malloc(sizeof *chunk + length);
    chunk->older = arena->newest;
    chunk->length = length;
    arena->newest = chunk;
    arena->room = length;
}

guint8 *arena_allocate(Arena *arena, gsize length)
{
    if (!arena->newest || arena->room < length)
        add_chunk(arena, length);
    guint8 *bytes = arena->newest->bytes + (arena->newest->length - arena->room);
    arena->room -= length;
    arena->used += length;
    return bytes;
}

Slice arena_copy(Arena *arena, Slice bytes)
{
    guint8 *copy = arena_allocate(arena, bytes.length);
    encode_bytes(copy, bytes);
    return slice_of(copy, bytes.length);
}

static void free_chunks(ArenaChunk *chunk)
{
    while (chunk) {
        ArenaChunk *older = chunk->older;
        g_free(chunk);
        chunk = older;
    }
}

void arena_reset(Arena *arena)
{
    if (!arena->newest)
        return;
    free_chunks(g_steal_pointer(&arena->newest->older));
    arena->room = arena->newest->length;
    arena->used = 0;
}

void arena_clear(Arena *arena)
{
    free_chunks(arena->newest);
    *arena = (Arena){0};
}
