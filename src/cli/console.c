#include "cli/console.h"

#include <poll.h>
#include <unistd.h>

#include "base/error.h"
#include "base/text.h"

gboolean console_await_input(const Console *console, int other_fd)
{
    struct pollfd watched[] = {{.fd = console->input_fd, .events = POLLIN},
                               {.fd = other_fd, .events = POLLIN}};
    TEMP_FAILURE_RETRY(poll(watched, G_N_ELEMENTS(watched), -1));
    return !watched[1].revents;
}

/* EAGAIN comes from a descriptor that another program has made non-blocking. */

gssize console_read(const Console *console, void *to, gsize length, GError **error)
{
    for (;;) {
        gssize count = TEMP_FAILURE_RETRY(read(console->input_fd, to, length));
        if (count >= 0)
            return count;
        if (errno != EAGAIN) {
            fail_errno(error, errno, "cannot read the input");
            return -1;
        }
        console_await_input(console, -1);
    }
}

gboolean console_write(const Console *console, Slice bytes, GError **error)
{
    if (console->bar && bytes.length && isatty(console->output_fd))
        progress_bar_erase(console->bar);
    while (bytes.length) {
        gssize count = TEMP_FAILURE_RETRY(write(console->output_fd, bytes.data, bytes.length));
        if (count >= 0)
            bytes = slice_after(bytes, (gsize)count);
        else if (errno == EAGAIN)
            poll(&(struct pollfd){.fd = console->output_fd, .events = POLLOUT}, 1, -1);
        else
            return fail_errno(error, errno, "cannot write the output");
    }
    return TRUE;
}

void console_warn(const Console *console, const char *message)
{
    if (console->bar)
        progress_bar_erase(console->bar);
    console_complain("%s", message);
}

gboolean console_print(const char *text, GError **error)
{
    return console_write(&(Console){.output_fd = STDOUT_FILENO}, slice_of_string(text), error);
}

void console_complain(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *escaped = text_escape_message(message);
    g_autofree char *line = g_strconcat("sifs: ", escaped, "\n", NULL);
    console_write(&(Console){.output_fd = STDERR_FILENO}, slice_of_string(line), NULL);
}
