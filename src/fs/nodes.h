/* The inodes that callers hold references to, and where each one's record is. The kernel may hold
 * millions, so a node is small; the rest is in the Inode, which the soft cache may drop and load
 * again. Thread-safe, with a lock of its own that is taken last. */
#pragma once

#include "fs/fs.h"

typedef struct Inode Inode;
typedef struct Nodes Nodes;

/* Where a record is: in the entry `name` of `parent`, unless it is `linked`. Then it is keyed by
 * its inode number, and the name is just one by which it was reached. */
typedef struct {
    guint64 parent;
    char *name; /* a GRefString; NULL for the root and a file that never had a name */
    gboolean linked;
} Place;

Nodes *nodes_new(void);
void nodes_free(Nodes *nodes);

/* Takes a reference. The place counts only if the inode had none. */
void nodes_reference(Nodes *nodes, guint64 ino, guint64 parent, const char *name, gboolean linked);

/* Drops references. With the last, returns the orphan that the node kept, if any. */
Inode *nodes_forget(Nodes *nodes, guint64 ino, guint64 references);

gboolean nodes_contain(Nodes *nodes, guint64 ino);

/* FALSE if the inode is not referenced. The caller releases the name. */
gboolean nodes_locate(Nodes *nodes, guint64 ino, Place *place);

/* These do nothing for an inode that is not referenced. An orphan is an inode with no record, which
 * its node keeps for as long as it is referenced; NULL once it has one. Returns whether it is kept.
 */
void nodes_move(Nodes *nodes, guint64 ino, const Place *place);
gboolean nodes_keep_orphan(Nodes *nodes, guint64 ino, Inode *orphan);

/* Notes whether a referenced inode's content has been offered. Returns what was noted before. */
gboolean nodes_swap_offered(Nodes *nodes, guint64 ino, gboolean offered);

/* Takes all the orphans away from their nodes. */
GPtrArray *nodes_take_orphans(Nodes *nodes);

/* A file's only name may be cached for long, and stays so when the file gets a second. The node
 * remembers that first name, through renames, so that it can be announced. */
void nodes_follow_rename(Nodes *nodes, guint64 ino, guint64 parent, const char *name,
                         guint64 new_parent, const char *new_name);
void nodes_announce_first_name(Nodes *nodes, guint64 ino, FsObserver observer, void *data);

/* Tells `observer` of each referenced name in `directory`. */
void nodes_announce_children(Nodes *nodes, guint64 directory, FsObserver observer, void *data);

gboolean nodes_path(Nodes *nodes, guint64 ino, GString *path);
guint64 nodes_count(Nodes *nodes);
