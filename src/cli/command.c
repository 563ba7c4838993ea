#include "cli/command.h"

Call *call_new(const Command *command)
{
    Call *call = g_new(Call, 1);
    *call = (Call){
        .command = command,
        .operands = g_ptr_array_new_with_free_func(g_free),
        .flags = g_ptr_array_new_with_free_func(g_free),
    };
    return call;
}

void call_free(Call *call)
{
    g_ptr_array_unref(call->operands);
    g_ptr_array_unref(call->flags);
    g_free(call);
}

const char *call_operand(const Call *call, guint index)
{
    return index < call->operands->len ? call->operands->pdata[index] : NULL;
}

/* The value in "name=value", if the name is `flag`. */
static const char *value_if_named(const char *given, const char *flag)
{
    gsize length = strlen(flag);
    return g_str_has_prefix(given, flag) && given[length] == '=' ? given + length + 1 : NULL;
}

const char *call_value(const Call *call, const char *flag)
{
    const char *value = NULL;
    for (guint i = call->flags->len; i > 0 && !value; i--)
        value = value_if_named(call->flags->pdata[i - 1], flag);
    return value;
}

gboolean call_has(const Call *call, const char *flag)
{
    return call_value(call, flag) != NULL;
}

gboolean call_options(const Call *call, Options *options, GError **error)
{
    for (guint i = 0; i < call->flags->len; i++) {
        const char *list = value_if_named(call->flags->pdata[i], "options");
        if (list && !options_parse(options, list, error))
            return blame_usage(error);
    }
    if (options->index_dir) {
        g_autofree char *given = options->index_dir;
        options->index_dir = g_canonicalize_filename(given, NULL);
    }
    return TRUE;
}

gboolean blame_usage(GError **error)
{
    if (error)
        (*error)->code = ERROR_USAGE;
    return FALSE;
}

gboolean blame_flag(GError **error, const char *flag)
{
    g_prefix_error(error, "--%s: ", flag);
    return blame_usage(error);
}
