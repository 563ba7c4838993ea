/* Builds an Index from the records of a whole log, given in any order: an external sort in bounded
 * memory, then a bulk load of the Segments in parallel. One thread calls it. */
#pragma once

#include "index/index.h"

typedef struct IndexBuilder IndexBuilder;

/* Removes the segment files of any earlier index, unless `config` is read-only. */
IndexBuilder *index_builder_new(const IndexConfig *config, GError **error);
void index_builder_free(IndexBuilder *builder);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(IndexBuilder, index_builder_free)

void index_builder_add(IndexBuilder *builder, Slice key, guint64 sequence,
                       const RecordInfo *record);

/* Each key gets its record with the highest sequence number. Every other record, and a tombstone
 * that hides nothing, is marked dead in FileStats, which must know the files by now. With nothing
 * added, the index is empty. It works on a full disk, by using more memory. */
Index *index_builder_finish(IndexBuilder *builder, GError **error);
