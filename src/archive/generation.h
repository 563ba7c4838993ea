/* An archive is a journal (journal.h) with one commit for each backup, or generation.
 *
 * A commit adds the log files that the archive lacks, then one generation record. A file is a run
 * of records: its .log part and then its .keys part, each cut into pieces of 256 KiB of which the
 * last may be shorter. A generation record is:
 *
 *   varint  the time of the backup, in ms since 1970
 *   blob    the path of the store
 *   blob    its manifest, as in manifest.0; every file in it is sealed
 *   varint  for each file of the manifest, the number of the record with its first piece
 *
 * The journal's metadata is the catalogue: a file header of kind "ARCH" with identifier 0, and a
 * varint for each generation, the count of records from the previous generation record, or from the
 * start, up to and including its own. Generations are numbered from 1.
 *
 * A generation names every file that it needs, and shares one with an earlier generation only if
 * number, salt and both lengths are equal. The salt is random, so files of two stores, or written
 * by a store and its snapshot after they parted, are never taken for each other. */
#pragma once

#include "archive/journal.h"
#include "archive/pinned_log.h"

typedef struct {
    gint64 time_ms;
    char *store_path;
    Manifest *manifest;
    GArray *first_records; /* guint64, one for each file of the manifest */

    /* Not stored, but worked out when it is read. */
    guint64 bytes;       /* of all its files */
    guint64 added_bytes; /* of those that no earlier generation has */
} Generation;

/* With no first records yet. */
Generation *generation_new(gint64 time_ms, const char *store_path, const Manifest *manifest);
void generation_free(Generation *generation);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Generation, generation_free)

/* The generations of a journal, as of the commit that it showed when this was loaded. */
typedef struct Catalogue Catalogue;

/* `journal` must outlive it. An empty journal has an empty catalogue. */
Catalogue *catalogue_load(Journal *journal, GError **error);
void catalogue_free(Catalogue *catalogue);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Catalogue, catalogue_free)

/* Also the number of the latest. */
guint catalogue_count(const Catalogue *catalogue);

/* ENOENT if there is no generation of that number. */
Generation *catalogue_read(const Catalogue *catalogue, guint64 number, GError **error);

/* Adds the record of `generation`, whose files have been added, and commits the journal. */
gboolean catalogue_commit(Catalogue *catalogue, const Generation *generation, GError **error);
