/* Not getopt_long, whose abbreviations the next new flag would break, nor GOption, which names an
 * unknown flag only inside a message, where it is of no use for a suggestion. */
#include "cli/arguments.h"

#include "base/text.h"

static const Flag HELP_FLAG = {"help", 'h', NULL, "Show this help"};
static const Flag OPTIONS_FLAG = {"options", 'o', "OPTION,...",
                                  "Options to open the store with, if it is not open"};

/* What mount(8) may pass: see "External helpers" in its manual. */
static const Flag MOUNT_HELPER_FLAGS[] = {
    {"fake", 'f', NULL, NULL},    {"no-mtab", 'n', NULL, NULL}, {"sloppy", 's', NULL, NULL},
    {"verbose", 'v', NULL, NULL}, {"types", 't', "TYPE", NULL}, {0},
};

static GPtrArray *flags_of(const Command *command)
{
    GPtrArray *flags = g_ptr_array_new();
    for (const Flag *flag = command->flags; flag && flag->name; flag++)
        g_ptr_array_add(flags, (void *)flag);
    if (command->takes_options)
        g_ptr_array_add(flags, (void *)&OPTIONS_FLAG);
    g_ptr_array_add(flags, (void *)&HELP_FLAG);
    return flags;
}

/* Parsing */

typedef struct {
    Call *call;
    const GPtrArray *flags;
    const char *const *rest;
} Parser;

static gboolean refuse_flag(const Parser *parser, const char *word, GError **error)
{
    g_autofree const char **names = g_new0(const char *, parser->flags->len + 1);
    for (guint i = 0; i < parser->flags->len; i++)
        names[i] = ((const Flag *)parser->flags->pdata[i])->name;
    const char *meant = text_suggest(word + strspn(word, "-"), names);
    if (meant)
        return fail(error, ERROR_USAGE, "unknown option '%s'; did you mean '--%s'?", word, meant);
    return fail(error, ERROR_USAGE, "unknown option '%s'; 'sifs %s --help' lists the options", word,
                parser->call->command->name);
}

/* By `name` if that is not NULL, else by `letter`. */
static const Flag *find_flag(const GPtrArray *flags, const char *name, char letter)
{
    for (guint i = 0; i < flags->len; i++) {
        const Flag *flag = flags->pdata[i];
        if (name ? g_str_equal(name, flag->name) : letter == flag->letter)
            return flag;
    }
    return NULL;
}

/* `value` is what was attached to the flag, or NULL. */
static gboolean add_flag(Parser *parser, const Flag *flag, const char *value, GError **error)
{
    if (!flag->value && value)
        return fail(error, ERROR_USAGE, "--%s takes no value", flag->name);
    if (flag->value && !value) {
        if (!*parser->rest)
            return fail(error, ERROR_USAGE, "--%s needs a value: %s", flag->name, flag->value);
        value = *parser->rest++;
    }
    g_ptr_array_add(parser->call->flags, g_strconcat(flag->name, "=", value, NULL));
    return TRUE;
}

static gboolean parse_long_flag(Parser *parser, const char *word, GError **error)
{
    g_auto(GStrv) parts = g_strsplit(word, "=", 2);
    const Flag *flag = find_flag(parser->flags, parts[0] + 2, 0);
    return flag ? add_flag(parser, flag, parts[1], error) : refuse_flag(parser, parts[0], error);
}

static gboolean parse_letters(Parser *parser, const char *word, GError **error)
{
    for (const char *letter = word + 1; *letter; letter++) {
        const Flag *flag = find_flag(parser->flags, NULL, *letter);
        if (!flag)
            return refuse_flag(parser, word, error);
        if (flag->value)
            return add_flag(parser, flag, letter[1] ? letter + 1 : NULL, error);
        if (!add_flag(parser, flag, NULL, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean check_operands(const Call *call, GError **error)
{
    const Command *command = call->command;
    g_auto(GStrv) names = g_strsplit(command->operands, " ", 0);
    guint given = call->operands->len;
    guint most = g_strv_length(names);
    if (given < most && names[given][0] != '[')
        return fail(error, ERROR_USAGE, "missing %.*s; usage: sifs %s %s",
                    (int)strcspn(names[given], "."), names[given], command->name,
                    command->operands);
    if (given > most && !strstr(command->operands, "..."))
        return fail(error, ERROR_USAGE, "unexpected argument '%s'; usage: sifs %s %s",
                    call_operand(call, most), command->name, command->operands);
    return TRUE;
}

static Call *parse(const Command *command, const GPtrArray *flags, const char *const *words,
                   GError **error)
{
    g_autoptr(Call) call = call_new(command);
    Parser parser = {call, flags, words};
    gboolean only_operands = FALSE;
    while (*parser.rest) {
        const char *word = *parser.rest++;
        if (only_operands || word[0] != '-' || !word[1])
            g_ptr_array_add(call->operands, g_strdup(word));
        else if (g_str_equal(word, "--"))
            only_operands = TRUE;
        else if (!(word[1] == '-' ? parse_long_flag : parse_letters)(&parser, word, error))
            return NULL;
    }
    if (!call_has(call, HELP_FLAG.name) && !check_operands(call, error))
        return NULL;
    return g_steal_pointer(&call);
}

Call *arguments_parse(const Command *command, const char *const *words, GError **error)
{
    g_autoptr(GPtrArray) flags = flags_of(command);
    return parse(command, flags, words, error);
}

Call *arguments_parse_mount_helper(const char *const *words, GError **error)
{
    g_autoptr(GPtrArray) flags =
        flags_of(&(Command){.flags = MOUNT_HELPER_FLAGS, .takes_options = TRUE});
    return parse(&command_mount, flags, words, error);
}

gboolean arguments_are_valid(const Call *call)
{
    g_autoptr(GPtrArray) flags = flags_of(call->command);
    for (guint i = 0; i < call->flags->len; i++) {
        const char *given = call->flags->pdata[i];
        g_autofree char *name = g_strndup(given, strcspn(given, "="));
        if (!find_flag(flags, name, 0))
            return FALSE;
    }
    return check_operands(call, NULL);
}

/* Help */

static void describe_flag(GString *to, const Flag *flag)
{
    char letter[] = {'-', flag->letter, ',', '\0'};
    g_autofree char *form = g_strdup_printf("%3s --%s %s", flag->letter ? letter : "", flag->name,
                                            flag->value ? flag->value : "");
    g_string_append_printf(to, "  %-25s %s\n", form, flag->help);
}

char *arguments_help(const Command *command)
{
    GString *help = g_string_new(NULL);
    g_string_append_printf(help, "Usage: sifs %s [FLAG...] %s\n\n%s.\n", command->name,
                           command->operands, command->summary);
    if (command->description)
        g_string_append_printf(help, "\n%s\n", command->description);
    g_string_append(help, "\nFlags:\n");
    g_autoptr(GPtrArray) flags = flags_of(command);
    for (guint i = 0; i < flags->len; i++)
        describe_flag(help, flags->pdata[i]);
    if (command == &command_mount)
        options_describe(g_string_append(help, "\nOptions:\n"));
    g_string_append(help, "\nExample:\n");
    g_auto(GStrv) lines = g_strsplit(command->example, "\n", 0);
    for (char **line = lines; *line; line++)
        g_string_append_printf(help, "  %s\n", *line);
    return g_string_free(help, FALSE);
}

char *arguments_overview(void)
{
    GString *help = g_string_new("Usage: sifs COMMAND [FLAG...] ARGUMENT...\n\n"
                                 "Mount a log-structured key-value store as a directory.\n\n"
                                 "Commands:\n");
    for (const Command *const *command = commands; *command; command++) {
        g_autofree char *form = g_strjoin(" ", (*command)->name, (*command)->operands, NULL);
        g_string_append_printf(help, "  %-28s %s\n", form, (*command)->summary);
    }
    g_string_append(help, "\nSTORE is a store's directory. TARGET is a store, mounted or not, or "
                          "its mount\npoint. See 'sifs COMMAND --help', 'sifs --version' and "
                          "sifs(1).\n\nExample:\n"
                          "  mkdir files && sifs mount store files\n"
                          "  echo hello > files/greeting\n"
                          "  sifs unmount files\n");
    return g_string_free(help, FALSE);
}
