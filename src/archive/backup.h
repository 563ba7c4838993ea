/* Backs a store up to an archive, and restores it. generation.h has the format. */
#pragma once

#include "archive/generation.h"

typedef struct {
    guint generation;
    guint64 bytes;       /* of the store's log */
    guint64 added_bytes; /* those of them that the archive lacked, before compression */
    /* The generation before is of another store: a different one, or a snapshot or a restored copy
     * of this one, or its original. */
    gboolean follows_other_store;
} BackupSummary;

/* Commits one generation: `fs`, which may be in use, as it is once no other backup is writing the
 * archive. Creates the archive if it is absent. What it adds is checked on the way. After a failure
 * or a crash the archive has all its earlier generations, and this one whole or not at all. */
gboolean backup_create(Fs *fs, const char *archive_path, Meter *meter, BackupSummary *summary,
                       GError **error);

/* Reads and checks all that a generation of `archive` needs. */
gboolean backup_verify(Journal *archive, const Generation *generation, Meter *meter,
                       GError **error);

/* The same, making a durable store of it at `path`: an empty directory or none, named without a
 * trailing slash. store_maker.h tells what a failure or a crash leaves. */
gboolean backup_restore(Journal *archive, const Generation *generation, const Disk *disk,
                        const char *path, Meter *meter, GError **error);
