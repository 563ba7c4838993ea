/* Many short byte strings that are all freed at once. They never move. Not thread-safe. */
#pragma once

#include "base/bytes.h"

typedef struct ArenaChunk ArenaChunk;

/* Zero it to start. */
typedef struct {
    ArenaChunk *newest;
    gsize room; /* left in it */
    gsize used; /* in all */
} Arena;

guint8 *arena_allocate(Arena *arena, gsize length);
Slice arena_copy(Arena *arena, Slice bytes);

/* Takes back all that was allocated, and keeps some memory for what comes next. */
void arena_reset(Arena *arena);
void arena_clear(Arena *arena);
