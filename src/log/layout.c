#include "log/layout.h"

#include <string.h>

enum {
    NUMBER_DIGITS = 10
};

static const char *const suffixes[] = {[LOG_PART_RECORDS] = ".log", [LOG_PART_SUMMARY] = ".keys"};

char *layout_log_path(const char *store_path, guint32 number, LogPart part)
{
    return g_strdup_printf("%s/" LAYOUT_DATA "/%0*u%s", store_path, NUMBER_DIGITS, number,
                           suffixes[part]);
}

gboolean layout_parse_log_name(const char *name, guint32 *number)
{
    if (strspn(name, "0123456789") != NUMBER_DIGITS)
        return FALSE;
    const char *suffix = name + NUMBER_DIGITS;
    guint64 value = g_ascii_strtoull(name, NULL, 10);
    *number = (guint32)value;
    return value <= G_MAXUINT32 && (g_str_equal(suffix, suffixes[LOG_PART_RECORDS]) ||
                                    g_str_equal(suffix, suffixes[LOG_PART_SUMMARY]));
}
