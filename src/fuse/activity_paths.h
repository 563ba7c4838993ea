/* Turns the inode numbers in recorded requests into paths, some time after the requests ran.
 *
 * By then a file may have been renamed, or deleted and forgotten. So the names that the requests
 * themselves gave come first; then the Fs is asked; and last come the paths that were saved as
 * inodes were forgotten. */
#pragma once

#include "fuse/activity.h"

typedef struct ActivityPaths ActivityPaths;

ActivityPaths *activity_paths_new(Fs *fs);
void activity_paths_free(ActivityPaths *paths);

/* Any thread may call these two. The first is cheap: it notes that the request numbered `sequence`
 * will need the path of `ino`. The second saves that path if it may be needed, and tells whether
 * it did. */
void activity_paths_expect(ActivityPaths *paths, guint64 ino, guint64 sequence);
gboolean activity_paths_save(ActivityPaths *paths, guint64 ino);

/* The rest are for one thread, which takes the requests in order, a block at a time. */

/* Sets `path`, and for a rename `new_path`. Overlong ones are cut at PATH_MAX. */
void activity_paths_resolve(ActivityPaths *paths, const ActivityEvent *event, GString *path,
                            GString *new_path);
void activity_paths_end_block(ActivityPaths *paths, guint64 last_sequence);
