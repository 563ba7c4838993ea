/* Sizes and durations as people write them. */
#pragma once

#include <glib.h>

/* "4096", "64M", "64MiB", "64mb", "1.5G": every unit is a power of 1024. Fails with EINVAL. */
gboolean size_parse(const char *text, guint64 *bytes, GError **error);

/* "500ms", "90s", "1h30m", "7d", "2w"; a bare number is seconds. Fails with EINVAL. */
gboolean duration_parse(const char *text, gint64 *ms, GError **error);

/* A duration above zero, or "none", which gives 0. */
gboolean lifetime_parse(const char *text, gint64 *ms, GError **error);

/* These return text that the parsers read back; a size may be rounded. The caller frees it. */
char *size_format(guint64 bytes);
char *duration_format(gint64 ms);
char *lifetime_format(gint64 ms);
