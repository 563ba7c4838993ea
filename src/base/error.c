#include "base/error.h"

GQuark error_domain_quark(void)
{
    return g_quark_from_static_string("sifs-error");
}

gboolean fail(GError **error, int code, const char *format, ...)
{
    if (!error)
        return FALSE;
    va_list arguments;
    va_start(arguments, format);
    g_propagate_error(error, g_error_new_valist(ERROR_DOMAIN, code, format, arguments));
    va_end(arguments);
    return FALSE;
}

gboolean fail_errno(GError **error, int code, const char *format, ...)
{
    if (!error)
        return FALSE;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *context = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return fail(error, code, "%s: %s", context, g_strerror(code));
}

gboolean fail_with(GError **error, const GError *cause)
{
    return fail(error, cause->code, "%s", cause->message);
}

gboolean error_is(const GError *error, int code)
{
    return error && error->code == code;
}

int error_to_errno(const GError *error)
{
    switch (error->code) {
    case ERROR_DAMAGED:
    case ERROR_INDEX_DAMAGED:
    case ERROR_TOO_NEW:
    case ENOSYS: /* to the kernel, a flush or an fsync that gives this has succeeded */
        return EIO;
    default:
        return error->code;
    }
}
