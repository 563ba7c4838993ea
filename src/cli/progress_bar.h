/* A progress bar on standard error. It shows only on a terminal, and only once the work has taken
 * long enough to be noticed. Thread-safe. */
#pragma once

#include "base/env.h"

typedef enum {
    PROGRESS_BYTES,
    PROGRESS_ITEMS,
} ProgressUnit;

typedef struct ProgressBar ProgressBar;

/* `label` must outlive the bar. */
ProgressBar *progress_bar_new(const char *label, ProgressUnit unit);

/* Erases it too. */
void progress_bar_free(ProgressBar *bar);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ProgressBar, progress_bar_free)

/* What to update it through. */
Progress progress_bar_progress(ProgressBar *bar);

/* Takes it off the screen until its next update, so that a line can be printed. */
void progress_bar_erase(ProgressBar *bar);
