/* The files and names of a simulated disk, each as programs see it and as it is on the medium, with
 * the unsynced changes that lie between the two. Private to sim_disk.c. Not thread-safe. */
#pragma once

#include "base/bytes.h"

typedef struct {
    GByteArray *bytes; /* zeroes follow them, up to the length */
    guint64 length;
} SimContent;

typedef struct {
    guint links;
    guint handles;

    /* A directory: from name to SimNode. NULL in a file. */
    GTree *names;
    GTree *durable_names;

    /* A file. */
    SimContent content;
    SimContent durable;
    GArray *unsynced;
    const void *lock_holder;
    const void *last_byte_holder;
} SimNode;

typedef struct {
    SimNode *root;
    GPtrArray *unsynced; /* changes of names, oldest first */
    GByteArray *stale;   /* what the last deleted file held */
    guint64 used_bytes;
} SimTree;

/* A name in a directory. */
typedef struct {
    SimNode *directory;
    char *name;
} SimPlace;

enum {
    SIM_BLOCK_SIZE = 4096
};

guint64 sim_blocks_bytes(guint64 length);

void sim_tree_init(SimTree *tree);
void sim_tree_clear(SimTree *tree);

/* Copies all that has a name or could get one back. */
void sim_tree_copy(SimTree *to, const SimTree *from);

/* No handle may be open. */
void sim_tree_cut_power(SimTree *tree, GRand *random);

/* A node with no name and one handle, which sim_node_close gives up. */
SimNode *sim_node_new(gboolean directory);
SimNode *sim_node_open(SimNode *node);
void sim_node_close(SimTree *tree, SimNode *node);

gsize sim_file_read(const SimNode *file, void *to, gsize length, guint64 offset);
void sim_file_write(SimTree *tree, SimNode *file, Slice bytes, guint64 offset);
void sim_file_resize(SimTree *tree, SimNode *file, guint64 length);
void sim_file_sync(SimNode *file);
void sim_file_fail_sync(SimNode *file, GRand *random);

/* One atomic change: `node` loses the name `from` and gets the name `to`. Either may be NULL. */
void sim_tree_move(SimTree *tree, SimNode *node, const SimPlace *from, const SimPlace *to);
void sim_tree_sync_directory(SimTree *tree, SimNode *directory);
