/* sifs activity. */
#include <json-glib/json-glib.h>

#include "base/text.h"
#include "base/units.h"
#include "cli/paths.h"
#include "cli/target.h"
#include "fuse/activity.h"

enum {
    PAGE_ENTRIES = 1024,
    FOLLOW_INTERVAL_MS = 100,
};

/* The query */

static gboolean add_operation(const char *name, guint32 *operations, GError **error)
{
    const char *names[OPERATION_COUNT + 1] = {NULL};
    for (Operation operation = 0; operation < OPERATION_COUNT; operation++) {
        names[operation] = operation_name(operation);
        if (g_str_equal(name, names[operation])) {
            *operations |= 1U << operation;
            return TRUE;
        }
    }
    const char *meant = text_suggest(name, names);
    if (meant)
        return fail(error, EINVAL, "unknown operation '%s'; did you mean '%s'?", name, meant);
    g_autofree char *all = g_strjoinv(", ", (char **)names);
    return fail(error, EINVAL, "unknown operation '%s'; there are %s", name, all);
}

static gboolean parse_operations(const char *text, guint32 *operations, GError **error)
{
    g_auto(GStrv) names = g_strsplit(text, ",", -1);
    if (!names[0])
        return add_operation("", operations, error);
    for (char **name = names; *name; name++) {
        if (!add_operation(*name, operations, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean parse_pid(const char *text, pid_t *pid, GError **error)
{
    guint64 number;
    if (!g_ascii_string_to_unsigned(text, 10, 1, G_MAXINT, &number, NULL))
        return fail(error, EINVAL, "'%s' is not a process id", text);
    *pid = (pid_t)number;
    return TRUE;
}

/* Most requests take well under the millisecond that other times are counted in. */
static gboolean parse_latency(const char *text, gint64 *ns, GError **error)
{
    if (g_str_has_suffix(text, "us")) {
        g_autofree char *digits = g_strndup(text, strlen(text) - strlen("us"));
        guint64 us;
        if (!g_ascii_string_to_unsigned(digits, 10, 0, G_MAXINT64 / 1000, &us, NULL))
            return fail(error, EINVAL, "'%s' is not a time such as 200us, 5ms or 1s", text);
        *ns = (gint64)us * 1000;
        return TRUE;
    }
    gint64 ms;
    if (!duration_parse(text, &ms, error))
        return FALSE;
    *ns = MIN(ms, G_MAXINT64 / NS_PER_MS) * NS_PER_MS;
    return TRUE;
}

static gboolean parse_query(const Call *call, ActivityQuery *query, GError **error)
{
    const char *pid = call_value(call, "pid");
    const char *operations = call_value(call, "operation");
    const char *latency = call_value(call, "slower-than");
    *query = (ActivityQuery){.errors_only = call_has(call, "errors")};
    if (pid && !parse_pid(pid, &query->pid, error))
        return blame_flag(error, "pid");
    if (operations && !parse_operations(operations, &query->operations, error))
        return blame_flag(error, "operation");
    if (latency && !parse_latency(latency, &query->slower_than_ns, error))
        return blame_flag(error, "slower-than");
    return TRUE;
}

/* As entries spell it: from the root of the store, with nothing in front. */
static const char *path_prefix_of(const Job *job)
{
    const char *prefix = call_value(job->call, "path");
    if (!prefix)
        return NULL;
    const char *below = path_below(prefix, job_mount_point(job));
    if (below)
        prefix = below;
    while (*prefix == '/' || g_str_has_prefix(prefix, "./"))
        prefix++;
    return prefix;
}

/* Printing */

static GDateTime *time_of(const ActivityEntry *entry)
{
    g_autoptr(GDateTime) epoch = g_date_time_new_from_unix_utc(0);
    return g_date_time_add(epoch, entry->time_ns / 1000);
}

static void set_path_member(JsonObject *object, const char *name, const char *path)
{
    g_autofree char *escaped = text_escape(path);
    json_object_set_string_member(object, name, escaped);
}

static gboolean print_json(Job *job, const ActivityEntry *entry, GError **error)
{
    g_autoptr(GDateTime) utc = time_of(entry);
    g_autofree char *time = g_date_time_format(utc, "%FT%T.%fZ");
    JsonObject *object = json_object_new();
    json_object_set_string_member(object, "time", time);
    json_object_set_int_member(object, "pid", entry->pid);
    json_object_set_string_member(object, "operation", operation_name(entry->operation));
    set_path_member(object, "path", entry->path);
    if (entry->new_path)
        set_path_member(object, "new_path", entry->new_path);
    json_object_set_int_member(object, "bytes", (gint64)entry->bytes);
    json_object_set_int_member(object, "latency_ns", entry->latency_ns);
    json_object_set_int_member(object, "errno", entry->error_number);
    g_autoptr(JsonNode) root = json_node_new(JSON_NODE_OBJECT);
    json_node_take_object(root, object);
    g_autofree char *text = json_to_string(root, FALSE);
    return job_print(job, error, "%s\n", text);
}

static gboolean print_heading(Job *job, GError **error)
{
    return job_print(job, error, "%-15s %7s %-11s %8s %10s %-9s %s\n", "TIME", "PID", "OPERATION",
                     "BYTES", "LATENCY", "RESULT", "PATH");
}

static gboolean print_line(Job *job, const ActivityEntry *entry, GTimeZone *zone, GError **error)
{
    g_autoptr(GDateTime) utc = time_of(entry);
    g_autoptr(GDateTime) local = g_date_time_to_timezone(utc, zone);
    g_autofree char *time = g_date_time_format(local, "%T.%f");
    g_autofree char *path = text_escape(entry->path);
    g_autofree char *new_path = text_escape(entry->new_path ? entry->new_path : "");
    const char *result = entry->error_number ? strerrorname_np(entry->error_number) : "ok";
    return job_print(job, error,
                     "%s %7d %-11s %8" G_GUINT64_FORMAT " %8" G_GINT64_FORMAT "us %-9s %s%s%s\n",
                     time, entry->pid, operation_name(entry->operation), entry->bytes,
                     (entry->latency_ns + 999) / 1000, result ? result : "error", path,
                     entry->new_path ? " -> " : "", new_path);
}

/* The search */

/* Matches are copied out a page at a time, because the user may be slow to read them. */
typedef struct {
    ActivityEntry entries[PAGE_ENTRIES];
    guint count;
    GStringChunk *paths;
} Page;

static gboolean copy_entry(void *data, const ActivityEntry *entry)
{
    Page *page = data;
    ActivityEntry *copy = &page->entries[page->count++];
    *copy = *entry;
    copy->path = g_string_chunk_insert(page->paths, entry->path);
    if (entry->new_path)
        copy->new_path = g_string_chunk_insert(page->paths, entry->new_path);
    return page->count < PAGE_ENTRIES;
}

/* Prints the matches up to this moment. It ends even if requests come faster than they print. */
static gboolean catch_up(Job *job, const ActivityQuery *query, ActivityCursor *cursor,
                         GTimeZone *zone, GError **error)
{
    Activity *activity = mount_activity(job->mount);
    ActivityStats now;
    activity_stats(activity, &now);
    gboolean json = call_has(job->call, "json");
    g_autofree Page *page = g_new(Page, 1);
    do {
        g_autoptr(GStringChunk) paths = page->paths = g_string_chunk_new(16 * KIB);
        page->count = 0;
        activity_search(activity, query, cursor, copy_entry, page);
        if (cursor->missed) {
            job_warn(job, "%" G_GUINT64_FORMAT " operations went by too fast to be shown",
                     cursor->missed);
            cursor->missed = 0;
        }
        for (guint i = 0; i < page->count; i++) {
            const ActivityEntry *entry = &page->entries[i];
            if (!(json ? print_json(job, entry, error) : print_line(job, entry, zone, error)))
                return FALSE;
        }
    } while (page->count == PAGE_ENTRIES && cursor->sequence < now.last_sequence);
    return TRUE;
}

static gboolean show_activity(Job *job, GError **error)
{
    ActivityQuery query;
    if (!parse_query(job->call, &query, error))
        return FALSE;
    query.path_prefix = path_prefix_of(job);
    gboolean follow = call_has(job->call, "follow");
    if (call_has(job->call, "clear")) {
        activity_clear(mount_activity(job->mount));
        if (!follow)
            return TRUE;
    }
    if (!call_has(job->call, "json") && !print_heading(job, error))
        return FALSE;

    g_autoptr(GTimeZone) zone = g_time_zone_new_local();
    ActivityCursor cursor = {0};
    while (catch_up(job, &query, &cursor, zone, error)) {
        if (!follow)
            return TRUE;
        if (!job_pause(job, FOLLOW_INTERVAL_MS, error))
            return FALSE;
    }
    return FALSE;
}

static gboolean run_activity(const Call *call, GError **error)
{
    ActivityQuery query;
    Target target = target_of(call, TARGET_MOUNTED);
    return parse_query(call, &query, error) && target_run(call, &target, error);
}

const Command command_activity = {
    .name = "activity",
    .operands = "DIR",
    .summary = "Show a mount's recent operations",
    .description =
        "Oldest first. The filters combine. What the kernel answers from its caches does\n"
        "not reach sifs, and is not shown.",
    .example = "sifs activity cache --slower-than 5ms --follow\n"
               "sifs activity cache --pid 4242 --path tiles/ --errors --json",
    .flags =
        (const Flag[]){
            {"path", 0, "PREFIX", "Only paths that start with PREFIX"},
            {"pid", 0, "PID", "Only those of one process"},
            {"operation", 0, "NAME,...", "Only these, such as create,rename,fsync"},
            {"errors", 0, NULL, "Only those that failed"},
            {"slower-than", 0, "TIME", "Only those slower than, say, 200us or 5ms"},
            {"follow", 'f', NULL, "Go on printing them as they happen"},
            {"json", 0, NULL, "Print one JSON object a line"},
            {"clear", 0, NULL, "Forget those so far, instead of printing them"},
            {0},
        },
    .run = run_activity,
    .body = show_activity,
};
