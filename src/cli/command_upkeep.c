/* sifs compact, purge, clear and destroy: four ways to get space back. */
#include "base/text.h"
#include "cli/target.h"

static gboolean compact(Job *job, GError **error)
{
    return fs_settle(job->fs, error) && store_compact(fs_store(job->fs), error);
}

const Command command_compact = {
    .name = "compact",
    .operands = "TARGET",
    .summary = "Reclaim dead space now",
    .description = "Rewrites every log file that holds dead records, and returns when their space\n"
                   "is free. A mounted store also does this unasked: see compaction_threshold.",
    .example = "sifs compact cache.sifs",
    .takes_options = TRUE,
    .run = target_write,
    .body = compact,
};

typedef struct {
    Job *job;
    GError *output_failure;
} Purge;

static void print_purged(void *data, const char *path)
{
    Purge *purge = data;
    g_autofree char *escaped = text_escape(path);
    if (!purge->output_failure)
        job_print(purge->job, &purge->output_failure, "%s\n", escaped);
}

static gboolean purge_expired(Job *job, GError **error)
{
    Purge purge = {.job = job};
    gboolean purged = fs_purge(job->fs, print_purged, &purge, error);
    g_autoptr(GError) output_failure = purge.output_failure;
    return purged && store_maintain(fs_store(job->fs), error) &&
           (!output_failure || fail_with(error, output_failure));
}

const Command command_purge = {
    .name = "purge",
    .operands = "TARGET",
    .summary = "Remove expired files now, and print their keys",
    .description = "Expired files are already invisible, and a mounted store removes them unasked.",
    .example = "sifs purge cache.sifs && sifs compact cache.sifs",
    .takes_options = TRUE,
    .run = target_write,
    .body = purge_expired,
};

static const Flag CONFIRMATION[] = {{"yes", 0, NULL, "Do it; it cannot be undone"}, {0}};

static gboolean check_confirmed(const Call *call, GError **error)
{
    return call_has(call, "yes") ||
           fail(error, ERROR_USAGE, "%s would delete every file in %s for good; add --yes to do so",
                call->command->name, call_operand(call, 0));
}

static gboolean clear(Job *job, GError **error)
{
    return fs_clear(job->fs, error);
}

static gboolean run_clear(const Call *call, GError **error)
{
    return check_confirmed(call, error) && target_write(call, error);
}

const Command command_clear = {
    .name = "clear",
    .operands = "TARGET",
    .summary = "Delete every file in a store",
    .description = "After a crash the store holds all of its files or none.",
    .example = "sifs clear cache.sifs --yes",
    .flags = CONFIRMATION,
    .takes_options = TRUE,
    .run = run_clear,
    .body = clear,
};

static gboolean run_destroy(const Call *call, GError **error)
{
    g_auto(Options) options;
    options_init(&options);
    if (!check_confirmed(call, error) || !call_options(call, &options, error))
        return FALSE;
    g_autofree char *store = target_unmounted_store(call_operand(call, 0), error);
    StoreConfig config = target_store_config(&options);
    return store && store_destroy(store, &config, error);
}

const Command command_destroy = {
    .name = "destroy",
    .operands = "STORE",
    .summary = "Remove a store that is not mounted",
    .description =
        "Removes only the store's own files, and its directory if that leaves it empty.\n"
        "Give -o index_dir=DIR to remove an index that is kept elsewhere.",
    .example = "sifs destroy cache.sifs --yes",
    .flags = CONFIRMATION,
    .takes_options = TRUE,
    .run = run_destroy,
};
