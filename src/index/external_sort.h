/* Sorts any number of items by key in bounded memory: sorted runs go to a Spill, and are merged as
 * they are read back. Not thread-safe. */
#pragma once

#include "base/disk.h"

typedef struct ExternalSort ExternalSort;

typedef struct {
    Slice key;
    Slice value;
} SortItem;

/* It takes about twice `memory_bytes`, or more if the disk refuses its scratch file. */
ExternalSort *external_sort_new(const Disk *disk, const char *directory, gsize memory_bytes);
void external_sort_free(ExternalSort *sort);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ExternalSort, external_sort_free)

/* Key and value are each shorter than 64 KiB. */
void external_sort_add(ExternalSort *sort, SortItem item);

/* Ends the adding. */
gboolean external_sort_finish(ExternalSort *sort, GError **error);

/* The lowest item that is left, until the next advance; NULL at the end. Items with equal keys come
 * in no particular order. */
const SortItem *external_sort_peek(const ExternalSort *sort);
gboolean external_sort_advance(ExternalSort *sort, GError **error);
