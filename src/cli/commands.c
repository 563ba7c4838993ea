/* The table of commands. */
#include "base/text.h"
#include "cli/command.h"

/* clang-format off */
const Command *const commands[] = {
    &command_mount,
    &command_unmount,
    &command_put,
    &command_get,
    &command_rm,
    &command_ls,
    &command_import,
    &command_export,
    &command_ttl,
    &command_stats,
    &command_activity,
    &command_inspect,
    &command_compact,
    &command_purge,
    &command_check,
    &command_snapshot,
    &command_backup,
    &command_restore,
    &command_clear,
    &command_destroy,
    NULL,
};
/* clang-format on */

/* Spelling alone would mislead for these: "umount" is as near to "mount", its opposite. */
static const struct {
    const char *typed;
    const char *meant;
} synonyms[] = {
    {"umount", "unmount"}, {"list", "ls"},    {"cat", "get"},    {"set", "put"},
    {"delete", "rm"},      {"remove", "rm"},  {"fsck", "check"}, {"init", "mount"},
    {"create", "mount"},   {"mkfs", "mount"},
};

static const char *suggest_command(const char *name, const char *const *names)
{
    for (gsize i = 0; i < G_N_ELEMENTS(synonyms); i++) {
        if (g_str_equal(name, synonyms[i].typed))
            return synonyms[i].meant;
    }
    return text_suggest(name, names);
}

const Command *command_find(const char *name, GError **error)
{
    const char *names[G_N_ELEMENTS(commands)] = {NULL};
    for (gsize i = 0; commands[i]; i++) {
        if (g_str_equal(name, commands[i]->name))
            return commands[i];
        names[i] = commands[i]->name;
    }
    const char *meant = suggest_command(name, names);
    if (meant)
        fail(error, ERROR_USAGE, "unknown command '%s'; did you mean '%s'?", name, meant);
    else
        fail(error, ERROR_USAGE, "unknown command '%s'; 'sifs --help' lists the commands", name);
    return NULL;
}
