#include "base/text.h"

#include "base/error.h"

enum {
    LONGEST_SUGGESTED_FOR = 64
};

/* Not g_unichar_isprint alone: it passes the line and paragraph separators. It does refuse the
 * format characters, which can reverse or hide the text around them. */
static gboolean is_printable(gunichar character)
{
    GUnicodeType type = g_unichar_type(character);
    return g_unichar_isprint(character) && type != G_UNICODE_LINE_SEPARATOR &&
           type != G_UNICODE_PARAGRAPH_SEPARATOR;
}

/* The length of the printable character at `text`, or 0. */
static gsize printable_length(const char *text)
{
    if (g_ascii_isprint(*text))
        return 1;
    gunichar character = g_utf8_get_char_validated(text, -1);
    if (!g_unichar_validate(character) || !is_printable(character))
        return 0;
    return (gsize)g_unichar_to_utf8(character, NULL);
}

static char *escape(const char *text, const char *backslash)
{
    GString *escaped = g_string_sized_new(strlen(text));
    while (*text) {
        gsize length = printable_length(text);
        if (*text == '\\')
            g_string_append(escaped, backslash);
        else if (*text == '\n')
            g_string_append(escaped, "\\n");
        else if (*text == '\t')
            g_string_append(escaped, "\\t");
        else if (length)
            g_string_append_len(escaped, text, (gssize)length);
        else
            g_string_append_printf(escaped, "\\x%02x", (guint8)*text);
        text += MAX(length, 1);
    }
    return g_string_free(escaped, FALSE);
}

char *text_escape(const char *text)
{
    return escape(text, "\\\\");
}

char *text_escape_message(const char *message)
{
    return escape(message, "\\");
}

gboolean text_refuse(const char *value, const char *accepted, GError **error)
{
    g_autofree char *shown = text_escape(value);
    return fail(error, EINVAL, "'%s' is not %s", shown, accepted);
}

static gboolean same_letter(char left, char right)
{
    return g_ascii_tolower(left) == g_ascii_tolower(right);
}

/* The insertions, deletions, substitutions and swaps of neighbours that make one the other. */
static gsize edit_distance(const char *left, const char *right)
{
    gsize rows = strlen(left) + 1;
    gsize width = strlen(right) + 1;
    g_autofree gsize *cost = g_new0(gsize, rows * width);
    for (gsize i = 0; i < rows; i++) {
        for (gsize j = 0; j < width; j++) {
            gsize at = i * width + j;
            if (i == 0 || j == 0) {
                cost[at] = i + j;
                continue;
            }
            gsize best = cost[at - width - 1] + (same_letter(left[i - 1], right[j - 1]) ? 0 : 1);
            best = MIN(best, MIN(cost[at - width], cost[at - 1]) + 1);
            if (i > 1 && j > 1 && same_letter(left[i - 1], right[j - 2]) &&
                same_letter(left[i - 2], right[j - 1]))
                best = MIN(best, cost[at - 2 * width - 2] + 1);
            cost[at] = best;
        }
    }
    return cost[rows * width - 1];
}

const char *text_suggest(const char *word, const char *const *candidates)
{
    gsize length = strlen(word);
    if (length > LONGEST_SUGGESTED_FOR)
        return NULL;
    const char *nearest = NULL;
    const char *extension = NULL;
    gsize nearest_distance = (length + 2) / 4 + 1;
    for (; *candidates; candidates++) {
        gsize distance = edit_distance(word, *candidates);
        if (distance < nearest_distance) {
            nearest = *candidates;
            nearest_distance = distance;
        }
        if (!extension && length >= 3 && g_str_has_prefix(*candidates, word))
            extension = *candidates;
    }
    return nearest ? nearest : extension;
}
