/* Names are any bytes. These keep them from breaking what they are printed into. */
#pragma once

#include "base/bytes.h"

/* Valid, printable UTF-8 on one line: a backslash becomes \\, and control characters and invalid
 * bytes become \n, \t or \xHH. The caller frees it. */
char *text_escape(const char *text);

/* The same, but backslashes stay: for a message, in which some names may be escaped already. */
char *text_escape_message(const char *message);

/* Fails with EINVAL: "'VALUE' is not ACCEPTED". */
gboolean text_refuse(const char *value, const char *accepted, GError **error);

/* The one of `candidates`, which ends with NULL, that `word` is probably a slip for; or NULL. */
const char *text_suggest(const char *word, const char *const *candidates);
