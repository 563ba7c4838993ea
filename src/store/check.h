/* Checks every file of a store that is not in use, and changes none. salvage.h repairs them. */
#pragma once

#include "store/findings.h"
#include "store/store.h"

typedef enum {
    LOG_FILE_SOUND = 1,
    LOG_FILE_HOLDS_LOST, /* intact, with records that stand for damaged ones */
    LOG_FILE_DAMAGED,
    LOG_FILE_HAS_GAP, /* so damaged that it is not known which keys a part of it had */
} LogFileState;

typedef struct {
    Findings *findings;
    Store *store;             /* read-only, and so still locked */
    Manifest *on_disk;        /* NULL if both copies are lost, and the store has one from data/ */
    GPtrArray *bad_manifests; /* the paths of the copies that are damaged or missing */
    GHashTable *states;       /* log file number -> LogFileState */
    gboolean saved_index_is_sound;
} StoreCheck;

/* Damage goes to `findings` and is no failure. So does a record that the disk refuses to read. */
StoreCheck *store_check(const char *path, const StoreConfig *config, Findings *findings,
                        GError **error);

/* Lets go of the store. What was found stays. */
void store_check_close(StoreCheck *check);
void store_check_free(StoreCheck *check);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(StoreCheck, store_check_free)

/* 0 for a file that was made after the check. */
LogFileState store_check_state(const StoreCheck *check, guint32 file);

/* Whether any log file is in `state`. */
gboolean store_check_found(const StoreCheck *check, LogFileState state);
