/* The promises, as a model. It keeps the files as a program sees them, and a history of the states
 * that the log has passed through. A crash must leave one of those states (promise 4), which holds
 * each file that is being replaced as it was last logged (promise 3). A kill must leave one that is
 * no older than the last call that returned (promise 1), and a power cut one that is no older than
 * the last sync (promise 2).
 *
 * The model is told of each change before the store is, so it is right at every moment between. */
#pragma once

#include "crash/state.h"

typedef struct {
    mode_t mode;
    gint64 expires_ms;
    GBytes *content;
    gboolean replacing;
    gboolean waiting; /* it has changes that need not be in the log yet */
    gboolean written; /* and they are more than being emptied */

    /* As in Entry. The mode is 0 until the file is first logged. */
    mode_t logged_mode;
    GPtrArray *logged_contents;
} ModelFile;

typedef struct {
    GTree *names; /* from path to ModelFile */
    GTree *acknowledged_names;
    GPtrArray *files; /* owns them */
    GPtrArray *history;
    guint acknowledged; /* these two are indexes into the history */
    guint synced;
} Model;

Model *model_new(void);
void model_free(Model *model);

/* Changing files and names. The history shows none of it until model_record. */

/* A new, empty file that takes the name from any other. */
ModelFile *model_add(Model *model, const char *path, mode_t mode);

/* Takes `content`. Unless the file is being replaced, the log may show the change at any time. */
void model_set_content(ModelFile *file, GBytes *content);

/* From now on the log shows the file as it is. */
void model_log(ModelFile *file);

/* Moves a name and all below it, or with `exchange` swaps two. */
void model_rename(Model *model, const char *from, const char *to, gboolean exchange);

void model_forget_expired(Model *model, gint64 now_ms);

/* 0 for a directory. */
guint model_count_links(const Model *model, const ModelFile *file);

/* The history */

/* If `gradual`, each file may still be as in any state since the last that was acknowledged. */
void model_record(Model *model, gboolean gradual);
void model_acknowledge(Model *model);
void model_note_sync(Model *model);

/* Puts the names back as they were last acknowledged. */
void model_take_back(Model *model);

/* Goes on from what a store was found to hold. It ends the life of every ModelFile. */
void model_adopt(Model *model, const State *found);

/* Fails unless `found` is the state at `oldest` in the history, or a later one. */
gboolean model_check(const Model *model, const State *found, guint oldest, gint64 now_ms,
                     GError **error);
