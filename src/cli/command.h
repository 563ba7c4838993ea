/* The commands of the program. Each is a Command in a file of its own, declared at the end of this
 * header and listed in commands.c. --help is made from it.
 *
 * A command prints no error of its own: it returns one, which is shown on one line, escaped. The
 * exit status is 2 for ERROR_USAGE and 1 for any other. Names in its output go through
 * text_escape. */
#pragma once

#include "base/env.h"
#include "base/error.h"
#include "base/options.h"

/* The command line is wrong. Above every errno value. */
enum {
    ERROR_USAGE = 4096
};

typedef struct Command Command;
typedef struct Job Job;

typedef struct {
    const char *name;  /* without the dashes */
    char letter;       /* of the short form, or 0 */
    const char *value; /* what --help calls its value, or NULL if it takes none */
    const char *help;
} Flag;

/* One use of a command. Its flags are known ones, and its operands as many as it takes. */
typedef struct {
    const Command *command;
    GPtrArray *operands; /* strings */
    GPtrArray *flags;    /* "name=value", in the order given */
} Call;

struct Command {
    const char *name;
    /* As in "TARGET KEY...", or "TARGET [PREFIX]". It also says how many there may be. */
    const char *operands;
    const char *summary;     /* a few words, with a capital and no full stop */
    const char *description; /* optional: lines of up to 80 columns, with no final newline */
    const char *example;     /* one command line or more, likewise */
    const Flag *flags;       /* optional, ended by {0}; --help is implied */
    gboolean takes_options;  /* has -o, for call_options */

    /* Runs in the user's process. It checks the flags' values and opens the user's files. If it has
     * a body it then calls target_run; target_read and target_write do only that. */
    gboolean (*run)(const Call *call, GError **error);

    /* Optional. Runs wherever the store is open: see target.h. */
    gboolean (*body)(Job *job, GError **error);
};

/* Operand `index`, or NULL if there are fewer. */
const char *call_operand(const Call *call, guint index);

/* The last value given for a flag: "" for one that takes none, and NULL if it was not given. */
const char *call_value(const Call *call, const char *flag);
gboolean call_has(const Call *call, const char *flag);

/* Applies every -o to `options`, which is initialized, and makes index_dir absolute. */
gboolean call_options(const Call *call, Options *options, GError **error);

/* These turn the error that a parser has just set into ERROR_USAGE, and return FALSE. The second
 * adds which flag had the value. */
gboolean blame_usage(GError **error);
gboolean blame_flag(GError **error, const char *flag);

Call *call_new(const Command *command);
void call_free(Call *call);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Call, call_free)

/* All of them, in the order of --help, ended by NULL. */
extern const Command *const commands[];

/* ERROR_USAGE if there is none, with the name that was probably meant. */
const Command *command_find(const char *name, GError **error);

extern const Command command_mount;
extern const Command command_unmount;
extern const Command command_put;
extern const Command command_get;
extern const Command command_rm;
extern const Command command_ls;
extern const Command command_import;
extern const Command command_export;
extern const Command command_ttl;
extern const Command command_stats;
extern const Command command_activity;
extern const Command command_inspect;
extern const Command command_compact;
extern const Command command_purge;
extern const Command command_check;
extern const Command command_snapshot;
extern const Command command_backup;
extern const Command command_restore;
extern const Command command_clear;
extern const Command command_destroy;
