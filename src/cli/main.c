/* The program: sifs, or mount.sifs when it is run by that name. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/console.h"

enum {
    EXIT_USAGE = 2,
    EXIT_MOUNT_USAGE = 1,
    EXIT_MOUNT_FAILURE = 32
};

/* A file of the store must never take the number of a closed standard stream, and be printed into.
 * Each stand-in is opened the wrong way round, so that using it still fails. */
static gboolean occupy_standard_streams(GError **error)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0 &&
            open("/dev/null", fd == STDIN_FILENO ? O_WRONLY : O_RDONLY) < 0)
            return fail_errno(error, errno, "cannot open /dev/null");
    }
    return TRUE;
}

static gboolean print_and_free(char *owned, GError **error)
{
    g_autofree char *text = owned;
    return console_print(text, error);
}

static gboolean run_call(const Call *call, GError **error)
{
    if (call_has(call, "help"))
        return print_and_free(arguments_help(call->command), error);
    return call->command->run(call, error);
}

static gboolean run_mount_helper(const char *const *words, GError **error)
{
    g_autoptr(Call) call = arguments_parse_mount_helper(words, error);
    return call && (call_has(call, "fake") || run_call(call, error));
}

static gboolean run_program(const char *const *words, GError **error)
{
    const char *const asks_version[] = {"--version", "-V", "version", NULL};
    const char *const asks_help[] = {"--help", "-h", "help", NULL};
    if (!words[0])
        return fail(error, ERROR_USAGE, "missing COMMAND; 'sifs --help' lists the commands");
    if (g_strv_contains(asks_version, words[0]))
        return console_print("sifs " SIFS_VERSION "\n", error);
    gboolean help = g_strv_contains(asks_help, words[0]);
    if (help && !words[1])
        return print_and_free(arguments_overview(), error);
    const Command *command = command_find(words[help ? 1 : 0], error);
    if (!command)
        return FALSE;
    if (help)
        return print_and_free(arguments_help(command), error);
    g_autoptr(Call) call = arguments_parse(command, words + 1, error);
    return call && run_call(call, error);
}

int main(int argc, char **argv)
{
    if (argc < 1)
        return EXIT_USAGE;
    /* A reader that leaves early, or a limit on file size, must not keep a store from closing. */
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    g_autofree char *name = g_path_get_basename(argv[0]);
    gboolean is_helper = g_str_has_prefix(name, "mount.");
    const char *const *words = (const char *const *)argv + 1;
    g_autoptr(GError) error = NULL;
    if (occupy_standard_streams(&error) &&
        (is_helper ? run_mount_helper : run_program)(words, &error))
        return EXIT_SUCCESS;
    if (!error_is(error, EPIPE))
        console_complain("%s", error->message);
    if (error_is(error, ERROR_USAGE))
        return is_helper ? EXIT_MOUNT_USAGE : EXIT_USAGE;
    return is_helper ? EXIT_MOUNT_FAILURE : EXIT_FAILURE;
}
