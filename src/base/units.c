#include "base/units.h"

#include "base/text.h"

static const char SIZE_UNITS[] = "KMGTPE";

static const struct {
    const char *name;
    guint64 ms;
} TIME_UNITS[] = {
    {"w", 604800000}, {"d", 86400000}, {"h", 3600000}, {"m", 60000}, {"s", 1000}, {"ms", 1},
};

/* A century: a time this far ahead still fits 64 bits of nanoseconds since 1970. */
#define LONGEST_DURATION_DAYS 36500
#define LONGEST_DURATION_MS ((guint64)LONGEST_DURATION_DAYS * 86400000)

typedef struct {
    guint64 whole;
    double fraction;
} Decimal;

/* Reads "12" or "1.5" and moves `text` past it. strtod would also take signs, exponents and
 * hexadecimal, and round large integers. */
static gboolean read_decimal(const char **text, Decimal *number)
{
    const char *at = *text;
    if (!g_ascii_isdigit(*at))
        return FALSE;
    *number = (Decimal){0};
    for (; g_ascii_isdigit(*at); at++) {
        if (!g_uint64_checked_mul(&number->whole, number->whole, 10) ||
            !g_uint64_checked_add(&number->whole, number->whole, (guint64)(*at - '0')))
            return FALSE;
    }
    if (at[0] == '.' && g_ascii_isdigit(at[1])) {
        double place = 1;
        for (at++; g_ascii_isdigit(*at); at++) {
            place /= 10;
            number->fraction += (*at - '0') * place;
        }
    }
    *text = at;
    return TRUE;
}

/* Adds `number` of `unit` to `total`. FALSE on overflow. */
static gboolean add_scaled(guint64 *total, Decimal number, guint64 unit)
{
    guint64 whole = 0;
    guint64 part = (guint64)(number.fraction * (double)unit + 0.5);
    return g_uint64_checked_mul(&whole, number.whole, unit) &&
           g_uint64_checked_add(total, *total, whole) && g_uint64_checked_add(total, *total, part);
}

/* The bytes in the unit `name`, or 0. */
static guint64 size_unit(const char *name)
{
    if (!*name || !g_ascii_strcasecmp(name, "b"))
        return 1;
    const char *letter = strchr(SIZE_UNITS, g_ascii_toupper(*name));
    const char *rest = name + 1;
    if (!letter || (*rest && g_ascii_strcasecmp(rest, "b") && g_ascii_strcasecmp(rest, "ib")))
        return 0;
    return KIB << (10 * (letter - SIZE_UNITS));
}

gboolean size_parse(const char *text, guint64 *bytes, GError **error)
{
    const char *at = text;
    Decimal number = {0};
    guint64 unit = read_decimal(&at, &number) ? size_unit(at) : 0;
    guint64 total = 0;
    if (!unit || (unit == 1 && number.fraction > 0) || !add_scaled(&total, number, unit))
        return text_refuse(text, "a size such as 4096, 512K, 64MiB or 1.5G", error);
    *bytes = total;
    return TRUE;
}

/* Reads the letters at `text` and moves past them. Returns their unit in milliseconds, or 0. Case
 * counts, so that "1M" is not taken for a minute by someone who meant a month. */
static guint64 read_time_unit(const char **text)
{
    gsize length = 0;
    while (g_ascii_isalpha((*text)[length]))
        length++;
    Slice name = slice_of(*text, length);
    *text += length;
    for (gsize i = 0; i < G_N_ELEMENTS(TIME_UNITS); i++) {
        if (slice_equal(name, slice_of_string(TIME_UNITS[i].name)))
            return TIME_UNITS[i].ms;
    }
    return 0;
}

static gboolean read_duration(const char *start, gint64 *ms)
{
    const char *text = start;
    guint64 total = 0;
    do {
        Decimal number = {0};
        gboolean first = text == start;
        if (!read_decimal(&text, &number))
            return FALSE;
        guint64 unit = first && !*text ? 1000 : read_time_unit(&text);
        if (!unit || !add_scaled(&total, number, unit) || total > LONGEST_DURATION_MS)
            return FALSE;
    } while (*text);
    *ms = (gint64)total;
    return TRUE;
}

#define DURATION_EXAMPLES "500ms, 90s, 1h30m or 7d, up to " G_STRINGIFY(LONGEST_DURATION_DAYS) "d"

gboolean duration_parse(const char *text, gint64 *ms, GError **error)
{
    return read_duration(text, ms) || text_refuse(text, "a time such as " DURATION_EXAMPLES, error);
}

gboolean lifetime_parse(const char *text, gint64 *ms, GError **error)
{
    gint64 parsed = 0;
    if (!g_str_equal(text, "none") && (!read_duration(text, &parsed) || parsed == 0))
        return text_refuse(
            text, "a lifetime: give none, or a time above 0 such as " DURATION_EXAMPLES, error);
    *ms = parsed;
    return TRUE;
}

char *size_format(guint64 bytes)
{
    if (bytes < KIB)
        return g_strdup_printf("%" G_GUINT64_FORMAT, bytes);
    guint power = 0;
    while (bytes >> (10 * power) >= MIB)
        power++;
    guint64 tenths = ((bytes >> (10 * power)) * 10 + KIB / 2) / KIB;
    guint whole = (guint)(tenths / 10);
    if (tenths % 10 == 0)
        return g_strdup_printf("%u%c", whole, SIZE_UNITS[power]);
    return g_strdup_printf("%u.%u%c", whole, (guint)(tenths % 10), SIZE_UNITS[power]);
}

char *duration_format(gint64 ms)
{
    if (ms <= 0)
        return g_strdup("0s");
    GString *text = g_string_new(NULL);
    guint64 rest = (guint64)ms;
    /* From days down: "30d" reads better than "4w2d". */
    for (gsize i = 1; i < G_N_ELEMENTS(TIME_UNITS); i++) {
        if (rest >= TIME_UNITS[i].ms)
            g_string_append_printf(text, "%" G_GUINT64_FORMAT "%s", rest / TIME_UNITS[i].ms,
                                   TIME_UNITS[i].name);
        rest %= TIME_UNITS[i].ms;
    }
    return g_string_free(text, FALSE);
}

char *lifetime_format(gint64 ms)
{
    return ms ? duration_format(ms) : g_strdup("none");
}
