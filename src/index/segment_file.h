/* The file of one Segment: blocks of node_size bytes.
 *
 *   block 0      a file header of kind "INDX", whose identifier salts the nodes' checksums; then
 *                the 8-byte stamp; then zeroes
 *   blocks 1...  nodes (see node_image.h) and free blocks
 *   at the end   the root
 *
 * Each save draws a new stamp, which the saved state repeats, and the first change after it zeroes
 * the stamp. So a state fits only the very files that it was saved with.
 *
 * Reading and writing nodes is thread-safe. */
#pragma once

#include "index/index.h"
#include "index/node_image.h"

typedef struct SegmentFile SegmentFile;

/* An empty one. Nothing is created before the first write, so this works on a full disk. */
SegmentFile *segment_file_new(const IndexConfig *config, guint number);

/* Opens the file and checks its header. */
SegmentFile *segment_file_open(const IndexConfig *config, guint number, GError **error);
void segment_file_free(SegmentFile *file);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(SegmentFile, segment_file_free)

/* Removes every segment file in the directory. */
gboolean segment_file_remove_all(const IndexConfig *config, GError **error);

const char *segment_file_path(const SegmentFile *file);

/* 0 unless the file is as a save left it. */
guint64 segment_file_stamp(SegmentFile *file);

NodeImage *segment_file_read(SegmentFile *file, ImagePool *pool, guint64 offset, GError **error);

/* Only a write that is `urgent` may use up the room that the store holds back. */
gboolean segment_file_write(SegmentFile *file, NodeImage *image, guint64 offset, gboolean urgent,
                            GError **error);

/* Gives back the space past `length`, if there is enough to be worth a call. */
void segment_file_shrink(SegmentFile *file, guint64 length);

/* Cuts the file to `length`, stamps it and syncs it. */
gboolean segment_file_seal(SegmentFile *file, guint64 length, GError **error);
