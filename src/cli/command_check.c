/* sifs check: verifies a store, and repairs it. */
#include <unistd.h>

#include "base/text.h"
#include "cli/console.h"
#include "cli/target.h"
#include "fs/check.h"

typedef struct {
    Console console;
    GError *failure; /* a repair goes on without its reader */
} Printer;

static void print_finding(void *data, FindingKind kind, const char *line)
{
    static const char *const labels[FINDING_KINDS] = {
        [FINDING_NOTE] = "note",
        [FINDING_DAMAGE] = "damaged",
        [FINDING_REPAIR] = "repaired",
        [FINDING_LOSS] = "lost",
    };
    Printer *printer = data;
    g_autofree char *text = g_strdup_printf("%s: %s\n", labels[kind], line);
    progress_bar_erase(printer->console.bar);
    if (!printer->failure)
        console_write(&printer->console, slice_of_string(text), &printer->failure);
}

static const char *verdict_of(const Findings *findings, gboolean repair)
{
    if (!findings->counts[FINDING_DAMAGE])
        return "no damage";
    if (!repair)
        return "damaged";
    return findings->counts[FINDING_LOSS] ? "repaired, with the losses above"
                                          : "repaired, and nothing was lost";
}

static gboolean conclude(const char *store, const Findings *findings, gboolean repair,
                         GError **error)
{
    g_autofree char *name = text_escape(store);
    g_autofree char *line =
        g_strdup_printf("%s: %s (files: %" G_GUINT64_FORMAT ", directories: %" G_GUINT64_FORMAT
                        ", records: %" G_GUINT64_FORMAT ")\n",
                        name, verdict_of(findings, repair), findings->files, findings->directories,
                        findings->records);
    return console_print(line, error) &&
           (repair || !findings->counts[FINDING_DAMAGE] ||
            fail(error, ERROR_DAMAGED, "%s is damaged; sifs check --repair salvages what it can",
                 store));
}

static char *claim_store(const char *path, GError **error)
{
    g_autoptr(GError) failure = NULL;
    char *store = target_unmounted_store(path, &failure);
    if (error_is(failure, EBUSY))
        fail(error, EBUSY, "%s; unmount it, or check a copy made by sifs snapshot",
             failure->message);
    else if (failure)
        fail_with(error, failure);
    return store;
}

static gboolean run_check(const Call *call, GError **error)
{
    gboolean repair = call_has(call, "repair");
    g_auto(Options) options;
    options_init(&options);
    if (!call_options(call, &options, error))
        return FALSE;
    if (repair && options.read_only)
        return fail(error, ERROR_USAGE, "--repair writes, and so cannot go with -o ro");
    g_autofree char *store = claim_store(call_operand(call, 0), error);
    if (!store)
        return FALSE;

    g_autoptr(ProgressBar) bar = progress_bar_new("check", PROGRESS_BYTES);
    Progress progress = progress_bar_progress(bar);
    Printer printer = {.console = {STDIN_FILENO, STDOUT_FILENO, bar}};
    Findings findings = {print_finding, &printer, .progress = &progress};
    StoreConfig config = target_store_config(&options);
    gboolean checked = fs_check(store, &config, repair, &findings, error);
    g_autoptr(GError) output_failure = printer.failure;
    progress_bar_erase(bar);
    return checked && (output_failure ? fail_with(error, output_failure)
                                      : conclude(store, &findings, repair, error));
}

const Command command_check = {
    .name = "check",
    .operands = "STORE",
    .summary = "Verify a store that is not mounted, or repair it",
    .description =
        "Verifies every checksum, the index and the tree of files, and names the paths\n"
        "that damage affects. Without --repair it changes nothing, and fails on damage.\n"
        "A repair removes the files that are lost and lists them, puts orphans and the\n"
        "remains of large files in lost+found, and keeps the damaged originals.",
    .example = "sifs check cache.sifs || sifs check cache.sifs --repair",
    .flags =
        (const Flag[]){{"repair", 0, NULL, "Salvage what can be read, and list the rest"}, {0}},
    .takes_options = TRUE,
    .run = run_check,
};
