/* From a command line to a Call, and the help that describes one. */
#pragma once

#include "cli/command.h"

/* `words` follow the command's name, and end with NULL. Flags and operands may be mixed until "--".
 * With --help, the number of operands is not checked. Fails with ERROR_USAGE. */
Call *arguments_parse(const Command *command, const char *const *words, GError **error);

/* The words that mount(8) gives its helper, as a call of the mount command. With "fake" among its
 * flags, it is not to be run. */
Call *arguments_parse_mount_helper(const char *const *words, GError **error);

/* Whether arguments_parse could have given `call`, which came from another process. */
gboolean arguments_are_valid(const Call *call);

/* The caller frees these. */
char *arguments_help(const Command *command);
char *arguments_overview(void);
