#include "cli/progress_bar.h"

#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/units.h"

enum {
    FIRST_DRAW_US = 200000,
    REDRAW_US = 100000,
    BAR_CELLS = 30,
    USUAL_COLUMNS = 80
};

#define ERASE_TO_END "\033[K"

struct ProgressBar {
    const char *label;
    ProgressUnit unit;
    gboolean on_terminal;
    GMutex lock;
    gint64 next_draw_us;
    gboolean shown;
};

ProgressBar *progress_bar_new(const char *label, ProgressUnit unit)
{
    ProgressBar *bar = g_new0(ProgressBar, 1);
    bar->label = label;
    bar->unit = unit;
    bar->on_terminal = isatty(STDERR_FILENO) && g_strcmp0(g_getenv("TERM"), "dumb") != 0;
    bar->next_draw_us = g_get_monotonic_time() + FIRST_DRAW_US;
    g_mutex_init(&bar->lock);
    return bar;
}

void progress_bar_free(ProgressBar *bar)
{
    progress_bar_erase(bar);
    g_mutex_clear(&bar->lock);
    g_free(bar);
}

static void append_amount(GString *line, ProgressUnit unit, guint64 amount)
{
    g_autofree char *text = unit == PROGRESS_BYTES ? size_format(amount)
                                                   : g_strdup_printf("%" G_GUINT64_FORMAT, amount);
    g_string_append(line, text);
}

static void draw(const ProgressBar *bar, guint64 done, guint64 total)
{
    g_autoptr(GString) line = g_string_new(bar->label);
    if (total) {
        double share = (double)MIN(done, total) / (double)total;
        g_string_append(line, " [");
        for (int cell = 0; cell < BAR_CELLS; cell++)
            g_string_append_c(line, cell < (int)(share * BAR_CELLS) ? '#' : '-');
        g_string_append_printf(line, "] %3d%%", (int)(share * 100));
    }
    append_amount(g_string_append_c(line, ' '), bar->unit, done);
    if (total)
        append_amount(g_string_append(line, " of "), bar->unit, total);
    /* A line that wraps could not be drawn over. */
    struct winsize window = {0};
    ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
    int columns = window.ws_col ? window.ws_col : USUAL_COLUMNS;
    (void)fprintf(stderr, "\r%.*s" ERASE_TO_END, columns - 1, line->str);
}

static void update(void *data, guint64 done, guint64 total)
{
    ProgressBar *bar = data;
    g_mutex_lock(&bar->lock);
    gint64 now_us = g_get_monotonic_time();
    if (now_us >= bar->next_draw_us) {
        draw(bar, done, total);
        bar->shown = TRUE;
        bar->next_draw_us = now_us + REDRAW_US;
    }
    g_mutex_unlock(&bar->lock);
}

Progress progress_bar_progress(ProgressBar *bar)
{
    return (Progress){bar->on_terminal ? update : NULL, bar};
}

void progress_bar_erase(ProgressBar *bar)
{
    g_mutex_lock(&bar->lock);
    if (bar->shown)
        (void)fputs("\r" ERASE_TO_END, stderr);
    bar->shown = FALSE;
    g_mutex_unlock(&bar->lock);
}
