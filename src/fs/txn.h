/* A transaction: changes to names and attributes that reach the log as one batch.
 *
 * The changes are made to the Inodes at once, which nobody else can see, since the caller is alone
 * in the gate. Each Inode is "touched" first, which pins it and remembers its state. Unless the
 * commit succeeds, txn_clear puts those states back. */
#pragma once

#include "fs/inode.h"

/* How much of an inode the commit must log; the highest that is asked for counts. */
typedef enum {
    LOG_NOTHING,
    LOG_TIMES,      /* a directory's, which may wait if it was logged a moment ago */
    LOG_LINKS,      /* its count of names, even while it is being replaced */
    LOG_ATTRIBUTES, /* all of it, unless it is being replaced and they can go with the content */
    LOG_ALL,
} LogLevel;

typedef struct {
    Fs *fs;
    struct timespec now;
    GPtrArray *touched;
    GHashTable *names; /* the entries that changed */
    gboolean committed;

    /* For the caller to set. */
    gboolean frees_space; /* or as much as it takes, so that it may use the reserve */
    gboolean announced;
    Cleanup cut; /* from content_punch */
} Txn;

Txn txn_begin(Fs *fs);
void txn_clear(Txn *txn);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Txn, txn_clear)

/* Call it before changing `inode->now`. */
void txn_touch(Txn *txn, Inode *inode, LogLevel level);

/* These give an inode that is valid until txn_clear. A directory must still have its name. */
Inode *txn_get(Txn *txn, guint64 ino, GError **error);
Inode *txn_get_directory(Txn *txn, guint64 ino, GError **error);

/* The directory `parent`, if `name` is free in it; and a file that may get a further name. */
Inode *txn_get_directory_for(Txn *txn, guint64 parent, const char *name, GError **error);
Inode *txn_get_linkable(Txn *txn, guint64 ino, GError **error);

/* Sets `inode` to the one with that name, or NULL. One that has expired loses the name here. */
gboolean txn_find(Txn *txn, Inode *directory, const char *name, Inode **inode, GError **error);

/* An inode without a name, with the group and lifetime that `directory` gives it. */
Inode *txn_new_inode(Txn *txn, Inode *directory, const FsNew *new, GError **error);

/* The name must be free; or must be that of `inode`. */
void txn_bind(Txn *txn, Inode *directory, const char *name, Inode *inode);
void txn_unbind(Txn *txn, Inode *directory, const char *name, Inode *inode);

/* Unbinds an inode that is to go: ENOTEMPTY for a directory that holds anything. */
gboolean txn_remove(Txn *txn, Inode *directory, const char *name, Inode *inode, GError **error);

/* Sets the mode, owner, group and times that `set` names, and the ctime. */
void txn_set_attributes(Txn *txn, Inode *inode, FsSet set, const struct stat *to);

gboolean txn_commit(Txn *txn, GError **error);

/* A transaction that logs one inode as it is now. */
gboolean txn_log_inode(Inode *inode, GError **error);

/* For txn.c and txn_commit.c. */

typedef struct Touch {
    Inode *inode;
    InodeState before;
    LogLevel level;
    gboolean is_new;
    gboolean was_damaged;
    gboolean lives_on; /* though it has lost its last name */
} Touch;

typedef struct {
    guint64 parent;
    char *name;   /* a GRefString */
    Inode *inode; /* NULL if the name is now free */
} NameChange;
