#include "store/findings.h"

#include "base/text.h"

void findings_add(Findings *findings, FindingKind kind, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *line = text_escape_message(text);
    findings->counts[kind]++;
    findings->hear(findings->data, kind, line);
}
