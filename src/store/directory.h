/* A store's directory: telling it from others, locking, making and removing it. */
#pragma once

#include "store/store.h"

/* A locked store. */
typedef struct {
    DiskFile *lock; /* NULL only for a store on a read-only disk that has no lock file */
    ManifestSlots *slots;
    Manifest *manifest;
    gboolean in_step; /* see manifest_load */
} Claim;

void claim_clear(Claim *claim);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Claim, claim_clear)

/* Locks the store and reads its manifest, or makes it if `config` says so. `disk` must outlive what
 * the claim holds. */
gboolean directory_claim(const Disk *disk, const char *path, const StoreConfig *config,
                         Claim *claim, GError **error);

/* The caller frees it. */
char *directory_index_path(const char *path, const Options *options);

/* Makes the index's directory if need be, and locks it against another store that was given it. */
DiskFile *directory_lock_index(const Disk *disk, const char *index_path, GError **error);

/* Removes the log files that `manifest` does not list, or makes data/ if it is missing. */
gboolean directory_remove_leftovers(const Disk *disk, const char *path, const Manifest *manifest,
                                    GError **error);

/* Links both parts of a log file into damaged/, so that they outlive its compaction. */
gboolean directory_keep_original(const Disk *disk, const char *path, guint32 number,
                                 GError **error);

/* Copies a damaged manifest into damaged/, unless it is missing. */
gboolean directory_keep_manifest(const Disk *disk, const char *path, const char *manifest_path,
                                 GError **error);

/* ERROR_TOO_NEW if a later release wrote a file that an open would otherwise replace unread. */
gboolean directory_check_versions(const Disk *disk, const char *path, const char *index_path,
                                  GError **error);
