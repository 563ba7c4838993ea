/* The metadata of a file's record. All numbers are varints, and differences are zigzag-coded.
 *
 *   mode; ctime: seconds (zigzag) and nanoseconds
 *   a mask, then the fields whose bit is set; the others are 0. From bit 0:
 *      size; blocks; atime less ctime, nanoseconds; owner; group; content id;
 *      mtime less ctime: seconds, nanoseconds; atime less ctime, seconds;
 *      time of the last write less ctime, in ms; lifetime in ms;
 *      names less 1; subdirectories; device
 *   to the end: extended attributes, each a blob for the name and a blob for the value */
#pragma once

#include <time.h>

#include "base/env.h"

typedef struct {
    guint32 mode;
    guint32 uid;
    guint32 gid;
    guint32 links; /* the names that it has: for a directory, 0 or 1 */
    guint64 subdirectories;
    guint64 rdev;
    guint64 size;
    guint64 blocks;
    guint64 content_id; /* 0: the record's value is its only chunk */
    struct timespec atime;
    struct timespec mtime;
    struct timespec ctime;
    gint64 written_ms; /* a lifetime counts from here, since programs set mtime as they like */
    gint64 ttl_ms;
    GBytes *xattrs; /* NULL for none */
} Attributes;

void attributes_clear(Attributes *attributes);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Attributes, attributes_clear)

void attributes_encode(const Attributes *attributes, GByteArray *to);

/* FALSE if `meta` is malformed, in which case there is nothing to clear. */
gboolean attributes_decode(Slice meta, Attributes *attributes);

/* Both count from 1970. */
struct timespec time_now(const Env *env);
gint64 time_to_ms(struct timespec time);

/* 0 for never. */
gint64 attributes_expiry_ms(const Attributes *attributes);

/* Reads the next extended attribute. Start with attributes_xattrs. */
Reader attributes_xattrs(const Attributes *attributes);
gboolean read_xattr(Reader *reader, Slice *name, Slice *value);
