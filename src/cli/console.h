/* The user's end of a command: its input, its output and standard error. */
#pragma once

#include "cli/progress_bar.h"

typedef struct {
    int input_fd;
    int output_fd;
    ProgressBar *bar; /* may be NULL */
} Console;

/* Returns once input can be read, or has ended. FALSE if `other_fd`, which may be -1, can be read
 * first. */
gboolean console_await_input(const Console *console, int other_fd);

/* Returns the count, 0 at the end, or -1. */
gssize console_read(const Console *console, void *to, gsize length, GError **error);

/* EPIPE if the reader has left. */
gboolean console_write(const Console *console, Slice bytes, GError **error);

/* console_complain, clear of the bar. */
void console_warn(const Console *console, const char *message);

/* Writes `text` to standard output. */
gboolean console_print(const char *text, GError **error);

/* Writes "sifs: " and the message, escaped, as one line of standard error. Thread-safe. */
void console_complain(const char *format, ...) G_GNUC_PRINTF(1, 2);
