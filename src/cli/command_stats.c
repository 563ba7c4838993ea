/* sifs stats. One table names each figure for people, JSON and Prometheus. */
#include <json-glib/json-glib.h>

#include "base/text.h"
#include "base/units.h"
#include "cli/target.h"
#include "fuse/activity.h"

typedef enum {
    GAUGE,
    COUNTER, /* starts at zero when the store is opened */
} FigureKind;

typedef struct {
    const char *name; /* one that ends in "bytes" is shown to people as a size */
    FigureKind kind;
    gsize offset; /* of a guint64 in FsStats */
    const char *help;
} Figure;

#define AT(field) G_STRUCT_OFFSET(FsStats, field)

static const Figure FIGURES[] = {
    {"files", GAUGE, AT(files), "Names of all but directories"},
    {"directories", GAUGE, AT(directories), "Directories"},
    {"live_bytes", GAUGE, AT(store.live_bytes), "Log records that are still needed"},
    {"dead_bytes", GAUGE, AT(store.dead_bytes), "Log records that compaction can drop"},
    {"index_bytes", GAUGE, AT(store.index_bytes), "The index on disk"},
    {"disk_bytes", GAUGE, AT(store.disk_bytes), "Log, summaries, index and reserve"},
    {"log_files", GAUGE, AT(store.log_files), "Log files"},
    {"open_files", GAUGE, AT(open_files), "Files that programs have open"},
    {"referenced_inodes", GAUGE, AT(referenced_inodes), "Inodes that the kernel holds"},
    {"unlogged_bytes", GAUGE, AT(unlogged_bytes), "Written, and not in the log yet"},
    {"append_queue_depth", GAUGE, AT(store.append_queue_depth), "Writes waiting for the log"},
    {"index_queue_depth", GAUGE, AT(store.index_queue_depth), "Updates waiting for the index"},
    {"node_cache_bytes", GAUGE, AT(store.node_cache.cost), "Index nodes in memory"},
    {"appended_records", COUNTER, AT(store.appended_records), "Records added to the log"},
    {"appended_bytes", COUNTER, AT(store.appended_bytes), "Bytes added to the log"},
    {"syncs", COUNTER, AT(store.syncs), "Syncs of the log"},
    {"compactions", COUNTER, AT(store.compactions), "Runs of the Compactor"},
    {"compaction_copied_bytes", COUNTER, AT(store.compaction_copied_bytes), "Live records moved"},
    {"compaction_freed_bytes", COUNTER, AT(store.compaction_freed_bytes), "Space reclaimed"},
    {"index_rebuilds", COUNTER, AT(store.index_rebuilds), "Rebuilds of the index from the log"},
    {"node_cache_hits", COUNTER, AT(store.node_cache.hits), "Index nodes found in memory"},
    {"node_cache_misses", COUNTER, AT(store.node_cache.misses), "Index nodes read from disk"},
    {"file_cache_hits", COUNTER, AT(store.file_cache.hits), "Log files found open"},
    {"file_cache_misses", COUNTER, AT(store.file_cache.misses), "Log files opened"},
    {"inode_cache_hits", COUNTER, AT(inode_cache.hits), "Inodes found in memory"},
    {"inode_cache_misses", COUNTER, AT(inode_cache.misses), "Inodes that were not"},
};

typedef struct {
    char *store; /* its path, escaped */
    gboolean mounted;
    FsStats fs;
    ActivityStats activity;
} Report;

static guint64 value_of(const Report *report, const Figure *figure)
{
    return G_STRUCT_MEMBER(guint64, &report->fs, figure->offset);
}

static guint64 bucket_limit_ns(guint bucket)
{
    return (guint64)1000 << bucket;
}

/* A latency that at least `percent` of the operations did not exceed. */
static guint64 percentile_ns(const OperationStats *stats, guint percent)
{
    guint64 seen = 0;
    for (guint bucket = 0; bucket < LATENCY_BUCKETS - 1; bucket++) {
        seen += stats->latencies[bucket];
        if (seen * 100 >= stats->count * percent)
            return MIN(bucket_limit_ns(bucket), stats->max_latency_ns);
    }
    return stats->max_latency_ns;
}

/* For people */

static void describe_operations(GString *to, const ActivityStats *activity)
{
    g_string_append_printf(to, "\n%-12s %11s %9s %8s %9s %9s %9s %9s\n", "operation", "count",
                           "errors", "bytes", "mean us", "p50 us", "p99 us", "max us");
    for (Operation operation = 0; operation < OPERATION_COUNT; operation++) {
        const OperationStats *stats = &activity->operations[operation];
        if (!stats->count)
            continue;
        g_autofree char *bytes = size_format(stats->bytes);
        g_string_append_printf(to, "%-12s %11" G_GUINT64_FORMAT " %9" G_GUINT64_FORMAT " %8s",
                               operation_name(operation), stats->count, stats->errors, bytes);
        const guint64 latencies_ns[] = {stats->total_latency_ns / stats->count,
                                        percentile_ns(stats, 50), percentile_ns(stats, 99),
                                        stats->max_latency_ns};
        for (gsize i = 0; i < G_N_ELEMENTS(latencies_ns); i++)
            g_string_append_printf(to, " %9.1f", (double)latencies_ns[i] / 1e3);
        g_string_append_c(to, '\n');
    }
}

static void describe(GString *to, const Report *report)
{
    g_string_append_printf(to, "%s: %s%s\n\n", report->store,
                           report->mounted ? "mounted" : "not mounted",
                           report->fs.store.read_only ? ", read-only" : "");
    for (gsize i = 0; i < G_N_ELEMENTS(FIGURES); i++) {
        const Figure *figure = &FIGURES[i];
        if (figure->kind == COUNTER && !report->mounted)
            continue;
        guint64 value = value_of(report, figure);
        g_autofree char *text = g_str_has_suffix(figure->name, "bytes")
                                    ? size_format(value)
                                    : g_strdup_printf("%" G_GUINT64_FORMAT, value);
        g_string_append_printf(to, "%-24s %11s  %s\n", figure->name, text, figure->help);
    }
    if (report->mounted)
        describe_operations(to, &report->activity);
}

/* JSON */

static JsonObject *operation_to_json(const OperationStats *stats)
{
    JsonObject *object = json_object_new();
    json_object_set_int_member(object, "count", (gint64)stats->count);
    json_object_set_int_member(object, "errors", (gint64)stats->errors);
    json_object_set_int_member(object, "bytes", (gint64)stats->bytes);
    json_object_set_int_member(object, "total_latency_ns", (gint64)stats->total_latency_ns);
    json_object_set_int_member(object, "p50_latency_ns", (gint64)percentile_ns(stats, 50));
    json_object_set_int_member(object, "p99_latency_ns", (gint64)percentile_ns(stats, 99));
    json_object_set_int_member(object, "max_latency_ns", (gint64)stats->max_latency_ns);
    return object;
}

static void append_json(GString *to, const Report *report)
{
    JsonObject *object = json_object_new();
    json_object_set_string_member(object, "store", report->store);
    json_object_set_boolean_member(object, "mounted", report->mounted);
    json_object_set_boolean_member(object, "read_only", report->fs.store.read_only);
    for (gsize i = 0; i < G_N_ELEMENTS(FIGURES); i++)
        json_object_set_int_member(object, FIGURES[i].name, (gint64)value_of(report, &FIGURES[i]));
    JsonObject *operations = json_object_new();
    for (Operation operation = 0; operation < OPERATION_COUNT; operation++)
        json_object_set_object_member(operations, operation_name(operation),
                                      operation_to_json(&report->activity.operations[operation]));
    json_object_set_object_member(object, "operations", operations);
    g_autoptr(JsonNode) root = json_node_new(JSON_NODE_OBJECT);
    json_node_take_object(root, object);
    g_autofree char *text = json_to_string(root, TRUE);
    g_string_append_printf(to, "%s\n", text);
}

/* Prometheus */

static void declare_metric(GString *to, const char *name, const char *type, const char *help)
{
    g_string_append_printf(to, "# HELP sifs_%s %s.\n# TYPE sifs_%s %s\n", name, help, name, type);
}

static void append_sample(GString *to, const char *name, const char *labels, guint64 value)
{
    g_string_append_printf(to, "sifs_%s{%s} %" G_GUINT64_FORMAT "\n", name, labels, value);
}

static void append_metric(GString *to, const Figure *figure, const char *labels, guint64 value)
{
    gboolean counts = figure->kind == COUNTER;
    g_autofree char *name = g_strconcat(figure->name, counts ? "_total" : "", NULL);
    declare_metric(to, name, counts ? "counter" : "gauge", figure->help);
    append_sample(to, name, labels, value);
}

static void append_histogram(GString *to, const char *labels, const OperationStats *stats)
{
    guint64 seen = 0;
    for (guint bucket = 0; bucket < LATENCY_BUCKETS; bucket++) {
        seen += stats->latencies[bucket];
        g_autofree char *with_limit =
            bucket == LATENCY_BUCKETS - 1
                ? g_strdup_printf("%s,le=\"+Inf\"", labels)
                : g_strdup_printf("%s,le=\"%.6f\"", labels, (double)bucket_limit_ns(bucket) / 1e9);
        append_sample(to, "operation_seconds_bucket", with_limit, seen);
    }
    g_string_append_printf(to, "sifs_operation_seconds_sum{%s} %.9f\n", labels,
                           (double)stats->total_latency_ns / 1e9);
    append_sample(to, "operation_seconds_count", labels, seen);
}

static void append_operations(GString *to, const char *store_label, const ActivityStats *activity)
{
    /* The samples of one metric must stand together. */
    g_autoptr(GString) errors = g_string_new(NULL);
    g_autoptr(GString) bytes = g_string_new(NULL);
    declare_metric(to, "operation_seconds", "histogram", "Time taken to serve requests");
    declare_metric(errors, "operation_errors_total", "counter", "Requests that gave an error");
    declare_metric(bytes, "operation_bytes_total", "counter", "Bytes that requests carried");
    for (Operation operation = 0; operation < OPERATION_COUNT; operation++) {
        const OperationStats *stats = &activity->operations[operation];
        if (!stats->count)
            continue;
        g_autofree char *labels =
            g_strdup_printf("%s,operation=\"%s\"", store_label, operation_name(operation));
        append_histogram(to, labels, stats);
        append_sample(errors, "operation_errors_total", labels, stats->errors);
        append_sample(bytes, "operation_bytes_total", labels, stats->bytes);
    }
    g_string_append(g_string_append(to, errors->str), bytes->str);
}

static void append_prometheus(GString *to, const Report *report)
{
    g_autoptr(GString) label = g_string_new(report->store);
    g_string_replace(label, "\\", "\\\\", 0);
    g_string_replace(label, "\"", "\\\"", 0);
    g_string_append_c(g_string_prepend(label, "store=\""), '"');
    append_metric(to, &(Figure){"mounted", .help = "Whether the store is mounted"}, label->str,
                  report->mounted ? 1 : 0);
    append_metric(to, &(Figure){"read_only", .help = "Whether the mount refuses writes"},
                  label->str, report->fs.store.read_only ? 1 : 0);
    for (gsize i = 0; i < G_N_ELEMENTS(FIGURES); i++)
        append_metric(to, &FIGURES[i], label->str, value_of(report, &FIGURES[i]));
    append_operations(to, label->str, &report->activity);
}

static gboolean stats(Job *job, GError **error)
{
    g_autofree char *store = text_escape(store_path(fs_store(job->fs)));
    Report report = {.store = store, .mounted = job->mount != NULL};
    if (!fs_stats(job->fs, &report.fs, error))
        return FALSE;
    if (job->mount)
        activity_stats(mount_activity(job->mount), &report.activity);
    else
        report.fs.store.read_only = FALSE; /* that is only how this command opened it */
    g_autoptr(GString) text = g_string_new(NULL);
    if (call_has(job->call, "json"))
        append_json(text, &report);
    else if (call_has(job->call, "prometheus"))
        append_prometheus(text, &report);
    else
        describe(text, &report);
    return job_write(job, slice_of(text->str, text->len), error);
}

static gboolean run_stats(const Call *call, GError **error)
{
    if (call_has(call, "json") && call_has(call, "prometheus"))
        return fail(error, ERROR_USAGE, "give --json or --prometheus, not both");
    return target_read(call, error);
}

const Command command_stats = {
    .name = "stats",
    .operands = "TARGET",
    .summary = "Show sizes, counters and latencies",
    .description = "Counters and latencies start at zero when the store is mounted.",
    .example = "sifs stats cache.sifs --json",
    .flags = (const Flag[]){{"json", 0, NULL, "Print one JSON object"},
                            {"prometheus", 0, NULL, "Print in the Prometheus text format"},
                            {0}},
    .takes_options = TRUE,
    .run = run_stats,
    .body = stats,
};
