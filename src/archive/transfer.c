#include "archive/transfer.h"

void transfer_warn(const Transfer *transfer, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    transfer->warn(transfer->data, message);
}

gboolean transfer_conclude(guint64 left_out, const char *verb, GError **error)
{
    if (left_out == 0)
        return TRUE;
    return fail(error, ERROR_ENTRIES_LEFT_OUT, "%" G_GUINT64_FORMAT " %s not %s; all others were",
                left_out, left_out == 1 ? "entry was" : "entries were", verb);
}
