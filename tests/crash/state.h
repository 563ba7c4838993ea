/* The state of a tree of files: what a recovered store shows, or what it is allowed to show. */
#pragma once

#include "base/error.h"
#include "fs/path.h"

/* The code of an error that the test finds, as opposed to one that the store returns. */
enum {
    BROKEN_PROMISE = EDOM
};

typedef struct {
    mode_t mode;
    guint links; /* 0 in a directory */
    gint64 expires_ms;
    guint64 ino; /* 0 in a state that was not read from a store */

    /* GBytes: a file's content or a link's target. Where there are several, writes in place are on
     * their way to the log, and each byte may come from any of them. */
    GPtrArray *contents;
} Entry;

typedef struct {
    GTree *entries; /* from path to Entry */

    /* If it is reached one file at a time, in no promised order: how many of the states before it
     * the other files may still be in. */
    guint stragglers;
} State;

State *state_new(void);
void state_free(State *state);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(State, state_free)

/* Copies `path`, and takes `entry.contents`. */
void state_add(State *state, const char *path, Entry entry);

/* Reads the whole tree. */
State *state_read(Fs *fs, GError **error);

/* NULL if, at the time `now_ms`, each path in `found` is as in one of the `count` states. Otherwise
 * how it differs from the last of them, as text that the caller frees. */
char *state_difference(const State *found, State *const *allowed, guint count, gint64 now_ms);

/* A tree with strings as keys, which it owns. */
GTree *path_tree_new(GDestroyNotify free_value);
