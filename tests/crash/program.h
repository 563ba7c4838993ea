/* A program that uses a store on a simulated disk. Each call tells the model what it is about to
 * do, does it, and if that succeeds tells the model what is now promised.
 *
 * The caller asks only for what should succeed. After a failure it must call program_give_up. */
#pragma once

#include "crash/model.h"
#include "support/sim_disk.h"

#define PROGRAM_STORE "/disk/store"

typedef struct {
    ModelFile *file;
    FsHandle *handle;
    gint64 opened_ms;
} OpenFile;

typedef struct {
    SimDisk *disk;
    Options options;
    Model *model;
    Fs *fs;                /* NULL while the store is closed */
    GPtrArray *open_files; /* OpenFile, each for a file of its own */
    GPtrArray *resolved;   /* FsPath: the references that the kernel would hold */
    gboolean verbose;      /* print each call */
} Program;

/* With the store not yet made. */
Program *program_new(guint32 seed, const char *options, gboolean verbose);
void program_free(Program *program);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Program, program_free)

gint64 program_now_ms(const Program *program);

/* NULL if the file is not open. */
OpenFile *program_find_open(const Program *program, const ModelFile *file);

/* The store */

gboolean program_start(Program *program, GError **error);
gboolean program_stop(Program *program, GError **error);

/* Closes the store, if it is open, and takes no promise from that. No file may be open. */
void program_abandon(Program *program);

/* Leaves the store closed, on a new disk. */
void program_crash(Program *program, SimCrash crash, guint32 seed);

/* Closes every file, heeding no error. Nothing more is promised about what was being written. */
void program_give_up(Program *program);

/* Reads the tree, checks that it is the state at `oldest` or a later one, and goes on from it. No
 * file may be open. */
gboolean program_look(Program *program, guint oldest, GError **error);

gboolean program_sync(Program *program, GError **error);
gboolean program_compact(Program *program, GError **error);
gboolean program_pin(Program *program, GError **error);
gboolean program_clear(Program *program, GError **error);

/* Lets a second or more pass, and the timed work be done. */
gboolean program_wait(Program *program, gint64 elapsed_ms, GError **error);

/* Content. These take `bytes`. */

/* Creates the file if it is absent. Of `flags`, O_TRUNC counts. */
OpenFile *program_open(Program *program, const char *path, int flags, GError **error);
gboolean program_write(Program *program, OpenFile *open, GBytes *bytes, gsize offset,
                       GError **error);
gboolean program_punch(Program *program, OpenFile *open, gsize offset, gsize length,
                       GError **error);
gboolean program_truncate(Program *program, const char *path, gsize length, GError **error);

/* Checks that the open file reads as it was written. */
gboolean program_read(Program *program, OpenFile *open, GError **error);

/* Closes a duplicate of the descriptor. */
gboolean program_flush(Program *program, OpenFile *open, GError **error);
gboolean program_fsync(Program *program, OpenFile *open, GError **error);
gboolean program_close(Program *program, OpenFile *open, GError **error);

/* Names and attributes */

/* A directory, or with `target` a symbolic link. */
gboolean program_make(Program *program, const char *path, const char *target, GError **error);
gboolean program_link(Program *program, const char *from, const char *to, GError **error);
gboolean program_remove(Program *program, const char *path, GError **error);
gboolean program_rename(Program *program, const char *from, const char *to, gboolean exchange,
                        GError **error);
gboolean program_chmod(Program *program, const char *path, mode_t permissions, GError **error);

/* Steps that put a value or remove a file, in directories that exist. */
gboolean program_apply(Program *program, FsStep *steps, gsize count, GError **error);
