/* The options of a store and its mount. One table defines them for the mount, the library and
 * --help. */
#pragma once

#include "base/compress.h"

typedef struct {
    gboolean sync_writes;
    gboolean read_only;
    gboolean noxattr;
    gint64 replace_window_ms;
    gint64 ttl_ms; /* 0: files do not expire */
    guint64 max_file_size;
    guint64 max_size; /* 0: the disk is the limit */
    guint64 cache_size;
    guint64 node_size;
    guint64 index_segments;
    guint64 index_queue_length;
    guint64 open_files_limit;
    double compaction_threshold;
    Compression compress;
    char *index_dir;      /* NULL: index/ in the store */
    char *kernel_options; /* for the kernel's mount, joined by commas; NULL if there are none */
} Options;

/* Sets the defaults. */
void options_init(Options *options);
void options_copy(Options *to, const Options *from);
void options_clear(Options *options);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Options, options_clear)

/* Applies "name,name=value,...", in which a backslash protects the next character. Fails with
 * EINVAL, naming the option and what it accepts, or the option that was probably meant. */
gboolean options_parse(Options *options, const char *text, GError **error);

/* Appends a line or two on each option, with its default, for --help. */
void options_describe(GString *to);
