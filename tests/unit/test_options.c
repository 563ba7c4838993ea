/* Options, and the sizes, times and names in them. */
#include <criterion/criterion.h>

#include "base/error.h"
#include "base/options.h"
#include "base/text.h"
#include "base/units.h"

static void expect_text(char *owned, const char *expected)
{
    cr_expect_str_eq(owned, expected);
    g_free(owned);
}

Test(units, sizes_read_as_people_write_them)
{
    const struct {
        const char *text;
        guint64 bytes;
    } cases[] = {
        {"0", 0},           {"4096", 4096},
        {"12B", 12},        {"64M", 64 * MIB},
        {"64mb", 64 * MIB}, {"64MiB", 64 * MIB},
        {"0.5k", 512},      {"1.5G", 1536 * MIB},
        {"2T", 2048 * GIB}, {"18446744073709551615", G_MAXUINT64},
    };
    for (gsize i = 0; i < G_N_ELEMENTS(cases); i++) {
        guint64 bytes = 1;
        cr_expect(size_parse(cases[i].text, &bytes, NULL), "%s", cases[i].text);
        cr_expect_eq(bytes, cases[i].bytes, "%s", cases[i].text);
    }
}

Test(units, bad_sizes_are_refused)
{
    const char *cases[] = {
        "",     "M",   "-1",  "+1",  " 1",  "1 ",  "1.5", "1.M",
        "0x10", "1e3", "1MM", "1Mi", "16E", "1iB", "nan", "18446744073709551616"};
    for (gsize i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        guint64 bytes = 0;
        cr_expect_not(size_parse(cases[i], &bytes, &error), "%s", cases[i]);
        cr_expect(error_is(error, EINVAL));
    }
}

Test(units, durations_read_as_people_write_them)
{
    const struct {
        const char *text;
        gint64 ms;
    } cases[] = {
        {"0", 0},           {"90", 90000},     {"500ms", 500},     {"90s", 90000}, {"1.5s", 1500},
        {"1h30m", 5400000}, {"7d", 604800000}, {"2w", 1209600000}, {"0.001", 1},   {"1m1ms", 60001},
    };
    for (gsize i = 0; i < G_N_ELEMENTS(cases); i++) {
        gint64 ms = -1;
        cr_expect(duration_parse(cases[i].text, &ms, NULL), "%s", cases[i].text);
        cr_expect_eq(ms, cases[i].ms, "%s", cases[i].text);
    }
}

Test(units, bad_durations_are_refused)
{
    const char *cases[] = {"",   "s",  "-1s", "1h30",   "0h30",
                           "1M", "1y", "1 s", "36501d", "99999999999999999w"};
    for (gsize i = 0; i < G_N_ELEMENTS(cases); i++) {
        gint64 ms = 0;
        cr_expect_not(duration_parse(cases[i], &ms, NULL), "%s", cases[i]);
    }
}

Test(units, a_lifetime_is_none_or_above_zero)
{
    gint64 ms = 1;
    cr_expect(lifetime_parse("none", &ms, NULL) && ms == 0);
    cr_expect(lifetime_parse("2s", &ms, NULL) && ms == 2000);
    cr_expect_not(lifetime_parse("0", &ms, NULL));
    cr_expect_not(lifetime_parse("0.1ms", &ms, NULL));
}

Test(units, formats_read_back)
{
    expect_text(size_format(1023), "1023");
    expect_text(size_format(64 * MIB), "64M");
    expect_text(size_format(1536 * MIB), "1.5G");
    expect_text(duration_format(0), "0s");
    expect_text(duration_format(5400000), "1h30m");
    expect_text(lifetime_format(0), "none");
    for (gint64 ms = 1; ms < (gint64)36500 * 86400000; ms = ms * 3 + 1) {
        g_autofree char *text = lifetime_format(ms);
        gint64 back = 0;
        cr_expect(lifetime_parse(text, &back, NULL) && back == ms, "%s", text);
    }
    for (guint64 bytes = 1; bytes < G_MAXUINT64 / 4; bytes = bytes * 3 + 1) {
        g_autofree char *text = size_format(bytes);
        guint64 back = 0;
        cr_expect(size_parse(text, &back, NULL), "%s", text);
        cr_expect_leq(MAX(back, bytes) - MIN(back, bytes), bytes / 16, "%s", text);
    }
}

Test(text, escaping_leaves_one_printable_line)
{
    expect_text(text_escape("caf\xc3\xa9 \"x\""), "caf\xc3\xa9 \"x\"");
    expect_text(text_escape("a\nb\tc\\d"), "a\\nb\\tc\\\\d");
    expect_text(text_escape_message("a\nb\\n"), "a\\nb\\n");
    expect_text(text_escape("\x1b[2J\x7f"), "\\x1b[2J\\x7f");
    expect_text(text_escape("\xff-\xc3"), "\\xff-\\xc3");
    expect_text(text_escape("\xc0\xaf\xed\xa0\x80"), "\\xc0\\xaf\\xed\\xa0\\x80");
    expect_text(text_escape("\xc2\x9b\xe2\x80\xa8"), "\\xc2\\x9b\\xe2\\x80\\xa8");
}

Test(text, slips_get_a_suggestion_and_strangers_none)
{
    const char *const words[] = {"mount", "unmount", "stats", "ls", "compact", NULL};
    cr_expect_str_eq(text_suggest("muont", words), "mount");
    cr_expect_str_eq(text_suggest("STATS", words), "stats");
    cr_expect_str_eq(text_suggest("status", words), "stats");
    cr_expect_str_eq(text_suggest("sl", words), "ls");
    cr_expect_str_eq(text_suggest("comp", words), "compact");
    cr_expect_null(text_suggest("frobnicate", words));
    cr_expect_null(text_suggest("", words));
}

Test(options, defaults)
{
    g_auto(Options) options;
    options_init(&options);
    cr_expect(!options.sync_writes && !options.read_only && !options.noxattr);
    cr_expect(options.replace_window_ms == 30000 && options.ttl_ms == 0);
    cr_expect(options.max_file_size == 64 * MIB && options.cache_size == 64 * MIB);
    cr_expect(options.max_size == 0 && options.node_size == 4096);
    cr_expect(options.index_segments == 2 && options.index_queue_length == 4096);
    cr_expect(options.open_files_limit == 256 && options.compaction_threshold == 0.5);
    cr_expect_eq(options.compress, COMPRESSION_LZ4);
    cr_expect(!options.index_dir && !options.kernel_options);
}

Test(options, each_reaches_its_field_and_a_copy)
{
    Options parsed;
    options_init(&parsed);
    cr_assert(options_parse(&parsed,
                            "sync_writes,ro,noxattr,replace_window=1s,ttl=2s,max_file_size=8K,"
                            "max_size=3M,cache_size=5K,node_size=128,index_segments=7,"
                            "index_queue_length=9,open_files_limit=11,compaction_threshold=0.25,"
                            "compress=zstd,index_dir=/old,index_dir=/a\\,b=c\\\\,,nodev",
                            NULL));
    g_auto(Options) options;
    options_copy(&options, &parsed);
    options_clear(&parsed);
    cr_expect(options.sync_writes && options.read_only && options.noxattr);
    cr_expect(options.replace_window_ms == 1000 && options.ttl_ms == 2000);
    cr_expect(options.max_file_size == 8 * KIB && options.cache_size == 5 * KIB);
    cr_expect(options.max_size == 3 * MIB && options.node_size == 128);
    cr_expect(options.index_segments == 7 && options.index_queue_length == 9);
    cr_expect(options.open_files_limit == 11 && options.compaction_threshold == 0.25);
    cr_expect_eq(options.compress, COMPRESSION_ZSTD);
    cr_expect_str_eq(options.index_dir, "/a,b=c\\");
    cr_expect_str_eq(options.kernel_options, "nodev");
}

Test(options, an_fstab_line_leaves_only_the_kernels_options)
{
    g_auto(Options) options;
    options_init(&options);
    cr_assert(options_parse(&options,
                            "ro,rw,defaults,nofail,_netdev,noatime,x-systemd.automount,noauto,"
                            "x-systemd.idle-timeout=5,user=ann,allow_other,context=a\\,b",
                            NULL));
    cr_expect_not(options.read_only);
    cr_expect_str_eq(options.kernel_options, "noatime,allow_other,context=a\\,b");
}

Test(options, a_mistake_is_refused_by_name)
{
    const char *cases[][2] = {
        {"sync_write", "unknown option 'sync_write'; did you mean 'sync_writes'?"},
        {"cache-size=1M", "did you mean 'cache_size'?"},
        {"zzz\n", "unknown option 'zzz\\n'; "},
        {"ro=1", "option ro takes no value"},
        {"ttl", "option ttl needs a value: ttl=TIME"},
        {"index_dir=", "option index_dir needs a value"},
        {"ttl=soon", "option ttl: 'soon' is not a lifetime"},
        {"compress=gzip", "option compress: 'gzip' is not lz4, zstd or none"},
        {"max_file_size=2G", "option max_file_size: '2G' is not a size from 4K to 1G"},
        {"max_size=1K", "option max_size: '1K' is not a size from 1M"},
        {"node_size=none", "option node_size: 'none' is not a size"},
        {"index_segments=0", "'0' is not a whole number from 1 to 64"},
        {"compaction_threshold=50", "'50' is not a fraction"},
        {"compaction_threshold=nan", "'nan' is not a fraction"},
    };
    for (gsize i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_auto(Options) options;
        options_init(&options);
        g_autoptr(GError) error = NULL;
        cr_assert_not(options_parse(&options, cases[i][0], &error), "%s", cases[i][0]);
        cr_expect(error_is(error, EINVAL));
        cr_expect(strstr(error->message, cases[i][1]), "%s", error->message);
    }
}

Test(options, help_gives_the_defaults)
{
    g_autoptr(GString) help = g_string_new(NULL);
    options_describe(help);
    cr_expect(strstr(help->str, "  cache_size=SIZE (default 64M)\n"));
    cr_expect(strstr(help->str, " allow_other "));
    cr_expect(strstr(help->str, " nofail "));
}
