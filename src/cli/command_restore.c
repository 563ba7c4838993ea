/* sifs restore: lists, verifies and restores the generations of an archive. */
#include "archive/backup.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/paths.h"

#define ROW_FORMAT "%-10s  %-20s  %8s  %8s  %s\n"

static gboolean check_usage(const Call *call, GError **error)
{
    gboolean lists = call_has(call, "list");
    gboolean verifies = call_has(call, "verify");
    if (lists && (verifies || call_has(call, "generation")))
        return fail(error, ERROR_USAGE, "--list shows every generation, and takes no other flag");
    if ((lists || verifies) && call_operand(call, 1))
        return fail(error, ERROR_USAGE, "--%s writes nothing, and takes no NEW_STORE",
                    lists ? "list" : "verify");
    if (!lists && !verifies && !call_operand(call, 1))
        return fail(error, ERROR_USAGE, "restore needs NEW_STORE, or else --list or --verify");
    return TRUE;
}

/* Leaves `number` alone if the flag is not given. */
static gboolean parse_generation(const Call *call, guint64 *number, GError **error)
{
    const char *text = call_value(call, "generation");
    return !text || g_ascii_string_to_unsigned(text, 10, 1, G_MAXUINT64, number, NULL) ||
           fail(error, ERROR_USAGE, "--generation: '%s' is not a number from 1 up", text);
}

static char *format_time(gint64 time_ms)
{
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_utc(time_ms / 1000);
    return time ? g_date_time_format_iso8601(time) : g_strdup("?");
}

static gboolean print_row(guint number, const Generation *generation, GError **error)
{
    g_autofree char *name = g_strdup_printf("%u", number);
    g_autofree char *time = format_time(generation->time_ms);
    g_autofree char *whole = size_format(generation->bytes);
    g_autofree char *added = size_format(generation->added_bytes);
    g_autofree char *store = text_escape(generation->store_path);
    g_autofree char *row = g_strdup_printf(ROW_FORMAT, name, time, whole, added, store);
    return console_print(row, error);
}

/* A generation that cannot be read does not hide the others. */
static gboolean list(const Catalogue *catalogue, GError **error)
{
    g_autofree char *heading =
        g_strdup_printf(ROW_FORMAT, "GENERATION", "TIME", "SIZE", "ADDED", "STORE");
    if (!console_print(heading, error))
        return FALSE;
    guint unreadable = 0;
    for (guint number = 1; number <= catalogue_count(catalogue); number++) {
        g_autoptr(GError) cause = NULL;
        g_autoptr(Generation) generation = catalogue_read(catalogue, number, &cause);
        if (!generation) {
            console_complain("generation %u: %s", number, cause->message);
            unreadable++;
        } else if (!print_row(number, generation, error)) {
            return FALSE;
        }
    }
    return unreadable == 0 || fail(error, ERROR_DAMAGED, "%u of %u generations cannot be read",
                                   unreadable, catalogue_count(catalogue));
}

static gboolean report_to_bar(void *bar, guint64 done_bytes, guint64 total_bytes, GError **error)
{
    Progress progress = progress_bar_progress(bar);
    progress_update(&progress, done_bytes, total_bytes);
    return TRUE;
}

/* Only verifies if `new_store` is NULL. */
static gboolean read_generation(Journal *archive, const Generation *generation, const Disk *disk,
                                const char *new_store, GError **error)
{
    g_autoptr(ProgressBar) bar = progress_bar_new(new_store ? "restore" : "verify", PROGRESS_BYTES);
    Meter meter = {report_to_bar, .data = bar};
    if (!new_store)
        return backup_verify(archive, generation, &meter, error);
    g_autofree char *path = path_resolve(new_store, error);
    return path && backup_restore(archive, generation, disk, path, &meter, error);
}

/* `number` is 0 for the latest generation. */
static gboolean use_archive(const Call *call, guint64 number, Journal *archive,
                            const Catalogue *catalogue, const Disk *disk, GError **error)
{
    if (call_has(call, "list"))
        return list(catalogue, error);
    number = number ? number : catalogue_count(catalogue);
    const char *new_store = call_operand(call, 1);
    g_autoptr(Generation) generation = catalogue_read(catalogue, number, error);
    if (!generation || !read_generation(archive, generation, disk, new_store, error))
        return FALSE;
    g_autofree char *time = format_time(generation->time_ms);
    g_autofree char *line = g_strdup_printf("generation %" G_GUINT64_FORMAT " of %s: %s\n", number,
                                            time, new_store ? "restored" : "intact");
    return console_print(line, error);
}

/* The last commit has `damage`. An earlier generation never stands in for the latest unasked. */
static gboolean use_damaged_archive(const Call *call, guint64 number, const Disk *disk,
                                    const GError *damage, GError **error)
{
    g_autoptr(Journal) archive = journal_open(disk, call_operand(call, 0), JOURNAL_SALVAGE, NULL);
    g_autoptr(Catalogue) catalogue = archive ? catalogue_load(archive, NULL) : NULL;
    if (!catalogue)
        return fail_with(error, damage);
    guint left = catalogue_count(catalogue);
    if (number >= 1 && number <= left) {
        console_complain("%s; the generations after %u are lost", damage->message, left);
        return use_archive(call, number, archive, catalogue, disk, error);
    }
    if (call_has(call, "list") && !list(catalogue, error))
        return FALSE;
    return fail(error, damage->code, "%s; the latest that is left is --generation %u",
                damage->message, left);
}

static gboolean run_restore(const Call *call, GError **error)
{
    guint64 number = 0;
    if (!check_usage(call, error) || !parse_generation(call, &number, error))
        return FALSE;
    const char *path = call_operand(call, 0);
    if (g_file_test(path, G_FILE_TEST_IS_DIR))
        return fail(error, EISDIR, "%s is a directory; the archive comes first", path);
    Env env = env_default();
    g_autoptr(GError) cause = NULL;
    g_autoptr(Journal) archive = journal_open(&env.disk, path, JOURNAL_READ, &cause);
    g_autoptr(Catalogue) catalogue = archive ? catalogue_load(archive, &cause) : NULL;
    if (catalogue)
        return use_archive(call, number, archive, catalogue, &env.disk, error);
    if (error_is(cause, ERROR_DAMAGED) || error_is(cause, EIO))
        return use_damaged_archive(call, number, &env.disk, cause, error);
    return fail_with(error, cause);
}

const Command command_restore = {
    .name = "restore",
    .operands = "ARCHIVE [NEW_STORE]",
    .summary = "Make a store from a backup; list or verify backups",
    .description =
        "NEW_STORE must be absent or empty. A backup may be writing to ARCHIVE meanwhile.",
    .example = "sifs restore /backups/cache.archive --list\n"
               "sifs restore /backups/cache.archive cache.sifs --generation 3",
    .flags = (const Flag[]){{"generation", 0, "N", "Which one; the latest by default"},
                            {"list", 0, NULL, "Show the generations"},
                            {"verify", 0, NULL, "Read and check the generation, writing nothing"},
                            {0}},
    .run = run_restore,
};
