/* The bytes of an IndexNode, the same in memory as on disk. An image never changes once built.
 *
 *    0  4  checksum32 of the bytes from 4 to the node's length; seed: file salt + node offset
 *    4  4  length of the node; zeroes follow, up to a whole number of blocks of node_size
 *    8  1  level: 0 for a leaf, else one more than its children's
 *    9  2  length of the prefix
 *          the prefix, which all its keys share
 *       2  count of keys
 *          for each key, in rising order:
 *       2      length of the key without the prefix
 *              the key without the prefix
 *              in a leaf, an IndexEntry; in an inner node, the 8-byte offset of the child that
 *              holds the keys below this one
 *          then, in an inner node:
 *       8      offset of the last child
 *          or in a leaf, for each key:
 *       2      where its length field lies, counted from that of the first key
 *
 * The keys of an inner node are pivots: the shortest strings above all keys to their left and not
 * above any to their right. A node is longer than one block only if it cannot be divided: a leaf
 * with one key, or an inner node with one pivot or two (each half of a split needs one, and a third
 * goes up).
 *
 * A leaf with the keys "ab" and "ac", whose entries E and F take 7 bytes each, from byte 4:
 *
 *   26 00 00 00 | 00 | 01 00 'a' | 02 00 | 01 00 'b' E | 01 00 'c' F | 00 00 0a 00 */
#pragma once

#include "log/position.h"

enum {
    NODE_SIZE_MIN = 128,
    NODE_SIZE_MAX = 64 * 1024,
    NODE_MAX_LEVEL = 63,
    NODE_CHILD_LENGTH = 8,
};

typedef struct {
    guint level;
    guint count;
    Slice prefix;
    Slice cells;    /* the keys and what follows each */
    guint8 *starts; /* the leaf's table; an inner node has one too, apart from `bytes` */
    gsize length;
    gsize room; /* the size of `bytes`: whole blocks */
    guint8 bytes[];
} NodeImage;

/* Recycles images. Threads free what others allocated, which would otherwise leave the cache's
 * worth of memory behind in the malloc arena of each. Thread-safe. */
typedef struct ImagePool ImagePool;

ImagePool *image_pool_new(gsize node_size);
void image_pool_free(ImagePool *pool);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ImagePool, image_pool_free)

/* An image with room for `length` bytes, to be filled and then parsed. */
NodeImage *node_image_new(ImagePool *pool, gsize length);
void node_image_free(ImagePool *pool, NodeImage *image);

/* All the memory that it takes. */
gsize node_image_cost(const NodeImage *image);

/* The length that the first block claims for its node; 0 if no node can be that long. */
gsize node_image_claimed_length(const NodeImage *image);

gboolean node_image_is_intact(const NodeImage *image, guint64 seed);

/* Sets the fields of a new image from its bytes, which may be any at all. After TRUE, all the
 * functions below stay within them. The order of keys and their values are not checked. */
gboolean node_image_parse(NodeImage *image);

/* Fills in the checksum and the padding, which readers never look at. Returns the whole blocks. */
Slice node_image_seal(NodeImage *image, guint64 seed);

/* Starts to bring an image into the processor's cache. A search of a leaf that is not there waits
 * for memory once this way, and otherwise at most of its steps. */
void node_image_prefetch(const NodeImage *image, gsize node_size);

/* The first slot whose key is not below `key`, looking from slot `first` on; else `count`. */
guint node_image_search(const NodeImage *image, Slice key, guint first, gboolean *equal);

/* The slot of the child that covers `key`. */
guint node_image_route(const NodeImage *image, Slice key);

/* As slice_compare, of `key` with the key in `slot`. */
int node_image_compare(const NodeImage *image, Slice key, guint slot);

/* The key in `slot`, without the prefix. */
Slice node_image_suffix(const NodeImage *image, guint slot);

/* What follows that key. In an inner node `slot` may be `count`, for the last child. */
Slice node_image_value(const NodeImage *image, guint slot);
guint64 node_image_child(const NodeImage *image, guint slot);

/* A whole key and what follows it. An inner node has one cell for each child, with the key that
 * bounds the child from above; the key of its last cell is not stored. */
typedef struct {
    Slice key;
    Slice value;
} Cell;

/* How many of `cells`, from the first, fit into `length` bytes. */
guint node_image_fit(guint level, const Cell *cells, guint count, gsize length);

/* The cells must be in order, and fit a block or be too few to divide. */
NodeImage *node_image_build(ImagePool *pool, guint level, const Cell *cells, guint count);

typedef struct {
    guint slot;
    gboolean removes; /* the cell in `slot` goes */
    Cell added;       /* this comes before `slot`, unless its value is empty */
} LeafEdit;

/* A copy of `leaf` with the edits, which are in order. NULL if the copy would need another prefix
 * or another number of blocks. It is much faster than building one. */
NodeImage *node_image_edit(ImagePool *pool, const NodeImage *leaf, const LeafEdit *edits,
                           guint count);
