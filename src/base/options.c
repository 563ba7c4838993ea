#include "base/options.h"

#include "base/error.h"
#include "base/text.h"
#include "base/units.h"

typedef enum {
    /* Without a value. */
    KIND_SET,     /* sets a gboolean */
    KIND_UNSET,   /* clears one */
    KIND_KERNEL,  /* goes to kernel_options */
    KIND_IGNORED, /* is meant for mount(8), or asks for what is always so; may have a value */
    /* With one. */
    KIND_KERNEL_VALUE,
    KIND_COUNT,
    KIND_SIZE,
    KIND_SIZE_OR_NONE,
    KIND_DURATION,
    KIND_LIFETIME,
    KIND_FRACTION,
    KIND_COMPRESSION,
    KIND_DIRECTORY,
} Kind;

/* What --help calls the value. */
static const char *const PLACEHOLDERS[] = {
    [KIND_KERNEL_VALUE] = "LABEL", [KIND_COUNT] = "N",
    [KIND_SIZE] = "SIZE",          [KIND_SIZE_OR_NONE] = "SIZE",
    [KIND_DURATION] = "TIME",      [KIND_LIFETIME] = "TIME",
    [KIND_FRACTION] = "FRACTION",  [KIND_COMPRESSION] = "lz4|zstd|none",
    [KIND_DIRECTORY] = "DIR",
};

typedef struct {
    const char *name;
    Kind kind;
    gsize offset;        /* of its field in Options */
    const char *initial; /* the default, as a user would write it */
    guint64 least;       /* of a count or a size */
    guint64 most;
    const char *help;
} Definition;

#define FIELD(name) G_STRUCT_OFFSET(Options, name)
#define NO_LIMIT ((guint64)1 << 62)

static const Definition DEFINITIONS[] = {
    {"sync_writes", KIND_SET, FIELD(sync_writes),
     .help = "Put each change on disk before close, rename or unlink returns"},
    {"replace_window", KIND_DURATION, FIELD(replace_window_ms), "30s",
     .help = "How long a file being rewritten comes back whole from a crash"},
    {"ttl", KIND_LIFETIME, FIELD(ttl_ms), "none",
     .help = "Lifetime of new files, counted from their last write"},
    {"compress", KIND_COMPRESSION, FIELD(compress), "lz4", .help = "Compression of new records"},
    {"max_size", KIND_SIZE_OR_NONE, FIELD(max_size), "none", MIB, NO_LIMIT,
     "Most disk space that the store may take"},
    {"max_file_size", KIND_SIZE, FIELD(max_file_size), "64M", 4 * KIB, GIB,
     "Largest size of one log file"},
    {"compaction_threshold", KIND_FRACTION, FIELD(compaction_threshold), "0.5",
     .help = "Share of dead bytes at which a log file is compacted"},
    {"cache_size", KIND_SIZE, FIELD(cache_size), "64M", 0, NO_LIMIT, "Memory for index nodes"},
    {"open_files_limit", KIND_COUNT, FIELD(open_files_limit), "256", 1, 1000000,
     "Log files kept open"},
    {"index_dir", KIND_DIRECTORY, FIELD(index_dir),
     .help = "Keep the index here instead of in STORE/index"},
    {"index_segments", KIND_COUNT, FIELD(index_segments), "2", 1, 64,
     "Trees that the index is split into"},
    {"index_queue_length", KIND_COUNT, FIELD(index_queue_length), "4096", 1, 1000000,
     "Updates that may wait for each tree before writers do"},
    {"node_size", KIND_SIZE, FIELD(node_size), "4K", 128, 64 * KIB, "Size of an index node"},
    {"noxattr", KIND_SET, FIELD(noxattr),
     .help = "No extended attributes, which saves a request on each write"},
    {"ro", KIND_SET, FIELD(read_only), .help = "Read only: write nothing to the store"},
    {"rw", KIND_UNSET, FIELD(read_only), .help = "Undo an earlier ro"},

    {.name = "allow_other", KIND_KERNEL},
    {.name = "allow_root", KIND_KERNEL},
    {.name = "dev", KIND_KERNEL},
    {.name = "nodev", KIND_KERNEL},
    {.name = "exec", KIND_KERNEL},
    {.name = "noexec", KIND_KERNEL},
    {.name = "suid", KIND_KERNEL},
    {.name = "nosuid", KIND_KERNEL},
    {.name = "sync", KIND_KERNEL},
    {.name = "async", KIND_KERNEL},
    {.name = "noatime", KIND_KERNEL},
    {.name = "context", KIND_KERNEL_VALUE},
    {.name = "fscontext", KIND_KERNEL_VALUE},
    {.name = "defcontext", KIND_KERNEL_VALUE},
    {.name = "rootcontext", KIND_KERNEL_VALUE},

    {.name = "defaults", KIND_IGNORED},
    {.name = "auto", KIND_IGNORED},
    {.name = "noauto", KIND_IGNORED},
    {.name = "nofail", KIND_IGNORED},
    {.name = "_netdev", KIND_IGNORED},
    {.name = "user", KIND_IGNORED},
    {.name = "nouser", KIND_IGNORED},
    {.name = "users", KIND_IGNORED},
    {.name = "owner", KIND_IGNORED},
    {.name = "group", KIND_IGNORED},
    {.name = "comment", KIND_IGNORED},
    {.name = "atime", KIND_IGNORED},
    {.name = "relatime", KIND_IGNORED},
    {.name = "norelatime", KIND_IGNORED},
    {.name = "nodiratime", KIND_IGNORED},
    {.name = "lazytime", KIND_IGNORED},
    {.name = "default_permissions", KIND_IGNORED},
};

/* Values */

static gboolean parse_count(const Definition *option, const char *value, guint64 *count,
                            GError **error)
{
    if (g_ascii_string_to_unsigned(value, 10, option->least, option->most, count, NULL))
        return TRUE;
    g_autofree char *accepted =
        g_strdup_printf("a whole number from %" G_GUINT64_FORMAT " to %" G_GUINT64_FORMAT,
                        option->least, option->most);
    return text_refuse(value, accepted, error);
}

static gboolean parse_size(const Definition *option, const char *value, guint64 *size,
                           GError **error)
{
    gboolean may_be_none = option->kind == KIND_SIZE_OR_NONE;
    guint64 bytes = 0;
    if (!(may_be_none && g_str_equal(value, "none")) && !size_parse(value, &bytes, error))
        return FALSE;
    if ((bytes >= option->least && bytes <= option->most) || (may_be_none && bytes == 0)) {
        *size = bytes;
        return TRUE;
    }
    g_autofree char *least = size_format(option->least);
    g_autofree char *most = size_format(option->most);
    g_autofree char *accepted = g_strdup_printf("a size from %s to %s", least, most);
    return text_refuse(value, accepted, error);
}

static gboolean parse_fraction(const char *value, double *fraction, GError **error)
{
    char *end = NULL;
    double parsed = g_ascii_strtod(value, &end);
    if (*end || !(parsed > 0 && parsed <= 1))
        return text_refuse(value, "a fraction above 0 and up to 1, such as 0.5", error);
    *fraction = parsed;
    return TRUE;
}

static gboolean parse_compression(const char *value, Compression *compression, GError **error)
{
    for (Compression method = COMPRESSION_NONE; method <= COMPRESSION_ZSTD; method++) {
        if (g_str_equal(value, compression_name(method))) {
            *compression = method;
            return TRUE;
        }
    }
    return text_refuse(value, "lz4, zstd or none", error);
}

static void add_kernel_option(Options *options, const char *name, const char *value)
{
    GString *list = g_string_new(options->kernel_options);
    g_string_append_printf(list, "%s%s%s", list->len ? "," : "", name, *value ? "=" : "");
    for (; *value; value++) {
        if (*value == ',' || *value == '\\')
            g_string_append_c(list, '\\');
        g_string_append_c(list, *value);
    }
    g_free(options->kernel_options);
    options->kernel_options = g_string_free(list, FALSE);
}

static gboolean apply(Options *options, const Definition *option, const char *value, GError **error)
{
    void *field = G_STRUCT_MEMBER_P(options, option->offset);
    switch (option->kind) {
    case KIND_SET:
    case KIND_UNSET:
        *(gboolean *)field = option->kind == KIND_SET;
        break;
    case KIND_KERNEL:
    case KIND_KERNEL_VALUE:
        add_kernel_option(options, option->name, value);
        break;
    case KIND_IGNORED:
        break;
    case KIND_COUNT:
        return parse_count(option, value, field, error);
    case KIND_SIZE:
    case KIND_SIZE_OR_NONE:
        return parse_size(option, value, field, error);
    case KIND_DURATION:
        return duration_parse(value, field, error);
    case KIND_LIFETIME:
        return lifetime_parse(value, field, error);
    case KIND_FRACTION:
        return parse_fraction(value, field, error);
    case KIND_COMPRESSION:
        return parse_compression(value, field, error);
    case KIND_DIRECTORY:
        g_free(*(char **)field);
        *(char **)field = g_strdup(value);
        break;
    }
    return TRUE;
}

/* Lists */

static const Definition *find_definition(const char *name, GError **error)
{
    const char *names[G_N_ELEMENTS(DEFINITIONS) + 1] = {NULL};
    for (gsize i = 0; i < G_N_ELEMENTS(DEFINITIONS); i++) {
        if (g_str_equal(name, DEFINITIONS[i].name))
            return &DEFINITIONS[i];
        names[i] = DEFINITIONS[i].name;
    }
    g_autofree char *shown = text_escape(name);
    const char *meant = text_suggest(name, names);
    if (meant)
        fail(error, EINVAL, "unknown option '%s'; did you mean '%s'?", shown, meant);
    else
        fail(error, EINVAL, "unknown option '%s'; 'sifs mount --help' lists the options", shown);
    return NULL;
}

/* `item` is "name" or "name=value", and is cut in two. */
static gboolean parse_item(Options *options, char *item, GError **error)
{
    /* fstab(5) leaves names that start so to other programs. */
    if (!*item || !g_ascii_strncasecmp(item, "x-", 2))
        return TRUE;
    char *value = strchr(item, '=');
    if (value)
        *value++ = '\0';
    const Definition *option = find_definition(item, error);
    if (!option)
        return FALSE;
    const char *placeholder = PLACEHOLDERS[option->kind];
    if (placeholder && (!value || !*value))
        return fail(error, EINVAL, "option %s needs a value: %s=%s", item, item, placeholder);
    if (!placeholder && value && option->kind != KIND_IGNORED)
        return fail(error, EINVAL, "option %s takes no value", item);
    if (apply(options, option, value ? value : "", error))
        return TRUE;
    g_prefix_error(error, "option %s: ", item);
    return FALSE;
}

gboolean options_parse(Options *options, const char *text, GError **error)
{
    g_autoptr(GString) item = g_string_new(NULL);
    while (*text) {
        g_string_truncate(item, 0);
        for (; *text && *text != ','; text++) {
            if (text[0] == '\\' && text[1])
                text++;
            g_string_append_c(item, *text);
        }
        if (!parse_item(options, item->str, error))
            return FALSE;
        if (*text)
            text++;
    }
    return TRUE;
}

void options_init(Options *options)
{
    *options = (Options){0};
    for (gsize i = 0; i < G_N_ELEMENTS(DEFINITIONS); i++) {
        const Definition *option = &DEFINITIONS[i];
        if (option->initial && !apply(options, option, option->initial, NULL))
            g_assert_not_reached();
    }
}

void options_copy(Options *to, const Options *from)
{
    *to = *from;
    to->index_dir = g_strdup(from->index_dir);
    to->kernel_options = g_strdup(from->kernel_options);
}

void options_clear(Options *options)
{
    g_clear_pointer(&options->index_dir, g_free);
    g_clear_pointer(&options->kernel_options, g_free);
}

/* Help */

static void describe_names(GString *to, const char *heading, gboolean ignored)
{
    enum {
        WIDTH = 78
    };
    g_string_append_printf(to, "\n%s\n ", heading);
    gsize line_start = to->len;
    for (gsize i = 0; i < G_N_ELEMENTS(DEFINITIONS); i++) {
        const Definition *option = &DEFINITIONS[i];
        if (option->help || (option->kind == KIND_IGNORED) != ignored)
            continue;
        if (to->len - line_start + strlen(option->name) >= WIDTH)
            line_start = g_string_append(to, "\n ")->len;
        g_string_append_printf(to, " %s%s", option->name, PLACEHOLDERS[option->kind] ? "=" : "");
    }
    g_string_append(to, ignored ? " x-*\n" : "\n");
}

void options_describe(GString *to)
{
    for (gsize i = 0; i < G_N_ELEMENTS(DEFINITIONS); i++) {
        const Definition *option = &DEFINITIONS[i];
        if (!option->help)
            continue;
        g_string_append_printf(to, "  %s", option->name);
        if (PLACEHOLDERS[option->kind])
            g_string_append_printf(to, "=%s", PLACEHOLDERS[option->kind]);
        if (option->initial)
            g_string_append_printf(to, " (default %s)", option->initial);
        g_string_append_printf(to, "\n      %s\n", option->help);
    }
    describe_names(to, "Passed to the kernel:", FALSE);
    describe_names(to, "Accepted and ignored:", TRUE);
}
