/* Runs sweeps for one seed after another, until enough points are covered or one fails. */
#include <malloc.h>
#include <unistd.h>

#include "crash/sweep.h"

/* A sweep that takes longer has hung, and SIGALRM ends it. */
enum {
    HANG_SECONDS = 600
};

typedef struct {
    int seed;
    gint64 points;
    gboolean verbose;
    gboolean faults;
} Arguments;

static gboolean parse_arguments(int argc, char **argv, Arguments *arguments)
{
    const GOptionEntry entries[] = {
        {"seed", 0, 0, G_OPTION_ARG_INT, &arguments->seed, "The first seed", "N"},
        {"points", 0, 0, G_OPTION_ARG_INT64, &arguments->points,
         "Go on to further seeds until N crashes or faults are covered", "N"},
        {"verbose", 0, 0, G_OPTION_ARG_NONE, &arguments->verbose, "Print each step and call", NULL},
        {0},
    };
    g_autoptr(GOptionContext) context = g_option_context_new("crashes|faults");
    g_option_context_add_main_entries(context, entries, NULL);
    if (g_option_context_parse(context, &argc, &argv, NULL) && argc == 2) {
        arguments->faults = g_str_equal(argv[1], "faults");
        if (arguments->faults || g_str_equal(argv[1], "crashes"))
            return TRUE;
    }
    g_autofree char *help = g_option_context_get_help(context, TRUE, NULL);
    g_printerr("%s", help);
    return FALSE;
}

int main(int argc, char **argv)
{
    Arguments arguments = {0};
    if (!parse_arguments(argc, argv, &arguments))
        return 2;
    /* Thousands of short-lived stores would otherwise spend their time faulting pages in. */
    mallopt(M_MMAP_THRESHOLD, 32 * MIB);
    mallopt(M_TRIM_THRESHOLD, 256 * MIB);

    const char *scale = g_getenv("SIFS_TEST_SCALE");
    double wanted = (double)arguments.points * (scale ? g_ascii_strtod(scale, NULL) : 1);

    Sweep sweep = {.verbose = arguments.verbose};
    const guint64 *covered = arguments.faults ? &sweep.faults : &sweep.crashes.points;
    guint32 seed = (guint32)arguments.seed;
    do {
        /* Printed first, so that it is there after an abort or a hang too. */
        g_print("seed %u\n", seed);
        alarm(HANG_SECONDS);
        g_autoptr(GError) error = NULL;
        if (!(arguments.faults ? sweep_faults : sweep_crashes)(&sweep, seed, &error)) {
            g_printerr("FAILED: %s\nTo replay it: %s %s --seed %u --verbose\n", error->message,
                       argv[0], arguments.faults ? "faults" : "crashes", seed);
            return 1;
        }
        seed++;
    } while ((double)*covered < wanted);

    g_print("passed: %u workloads, %" G_GUINT64_FORMAT " faults, %" G_GUINT64_FORMAT
            " crash points (%" G_GUINT64_FORMAT " inside recovery)\n",
            seed - (guint32)arguments.seed, sweep.faults, sweep.crashes.points,
            sweep.crashes.points_in_recovery);
    return 0;
}
