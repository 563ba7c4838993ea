/* An Inode: a file in memory, as programs see it now and as the log has it. There is one for each
 * inode number, in the soft cache. One that differs from its record is "deferred", which pins it.
 */
#pragma once

#include "fs/attributes.h"
#include "fs/fs_private.h"
#include "fs/keys.h"

typedef struct {
    Attributes attributes;
    Place place;
} InodeState;

void inode_state_assign(InodeState *to, const InodeState *from);
void inode_state_clear(InodeState *state);

/* What chunk 0 of a file without a content id holds, unless it is dirty. */
typedef enum {
    INLINE_EMPTY,
    INLINE_IN_RECORD,
    INLINE_LOST
} InlineValue;

struct Inode {
    CacheItem item;
    Fs *fs;
    guint64 ino;
    InodeState now;
    InodeState logged;
    gboolean has_record; /* and so `logged` is valid */
    gboolean damaged;    /* its record cannot be read: the attributes are made up */
    gboolean is_orphan;  /* it has no name, and its node pins it */
    gboolean is_gone;    /* nothing of it is left; whoever still has it gets ESTALE */
    Key *created_key;    /* while it is in Fs.created */
    struct Touch *touch; /* while a Txn has it */

    /* Content: see content.h. */
    InlineValue inline_value;
    GTree *dirty;
    gsize dirty_bytes;
    Cleanup guard; /* in the log, and held back while its content id is not 0 */

    gboolean is_deferred;
    gboolean was_written; /* since it was last logged, and not just emptied */
    gboolean lost_writes; /* they were given up, and its writers have to hear of that */
    gint64 deferred_ms;
    gint64 logged_ms;
    GSList *replacers;       /* the handles that created or truncated it, newest first */
    gint64 replace_until_ms; /* that of the newest */
    GMutex open_lock;        /* to add a handle, or to keep others from it */
    atomic_uint handles;
    atomic_uint writers; /* those of the handles that may change it */
};

SoftCache *inode_cache_new(Fs *fs);

/* These pin the inode. inode_get is for one that is referenced; ESTALE if it is gone. */
Inode *inode_get(Fs *fs, guint64 ino, GError **error);
Inode *inode_new(Fs *fs, guint64 ino, const Attributes *attributes);

/* Sets `inode` to the one with that name, even if it has expired, or to NULL. */
gboolean inode_find(Fs *fs, guint64 parent, const char *name, Inode **inode, GError **error);

void inode_pin(Inode *inode);
void inode_unpin(Inode *inode);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Inode, inode_unpin)

void inode_record_key(const Inode *inode, const InodeState *state, Key *key);
void inode_stat(const Inode *inode, FsStat *stat);

/* Takes a reference for a caller who reached it by that name. */
void inode_reference(const Inode *inode, guint64 parent, const char *name);

gboolean inode_is_directory(const Inode *inode);
gboolean inode_has_expired(const Inode *inode);

/* Whether it is being replaced, so that the log must not show its changes yet. */
gboolean inode_is_held(const Inode *inode);

/* ESTALE if it is gone, and ERROR_DAMAGED if it is a file whose record is damaged. */
gboolean inode_check_usable(const Inode *inode, GError **error);

/* Sets the times that a write sets. */
void inode_note_write(Inode *inode);

/* Notes that it differs from its record, and has the flusher log it in time. */
void inode_defer(Inode *inode);
gint64 inode_due_ms(const Inode *inode);

/* Its name is visible from now on, though it is not logged. */
void inode_note_created(Inode *inode);

/* Notes that the log has it as it is now. */
void inode_note_logged(Inode *inode);

/* For one with no name and no record: keeps it while it is referenced, or else buries it. */
void inode_orphan(Inode *inode);

/* Gives up its content and forgets it. */
void inode_bury(Inode *inode);

/* Gives up the changes that are not logged, and announces that. */
void inode_revert(Inode *inode);
