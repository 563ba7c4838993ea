/* A growing run of scratch bytes in bounded memory. What exceeds the budget moves to a nameless
 * file; if the disk refuses it, it stays in memory, so appending cannot fail. Not thread-safe,
 * except that many threads may read once appending is over. */
#pragma once

#include "base/disk.h"

typedef struct Spill Spill;

Spill *spill_new(const Disk *disk, const char *directory, gsize memory_bytes);
void spill_free(Spill *spill);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Spill, spill_free)

void spill_append(Spill *spill, Slice bytes);
guint64 spill_length(const Spill *spill);

/* The range must lie within spill_length. */
gboolean spill_read(const Spill *spill, void *to, gsize length, guint64 offset, GError **error);
