/* Work on a large set of files, named and filled as by smallfiles.c. With -l, PATH is a store that
 * libsifs opens with OPTIONS; otherwise it is a directory.
 *
 *     fill       writes the set, directory by directory
 *     scan       reads the set in that order
 *     add        writes COUNT files that are not in the set, all over its directories
 *     read       reads COUNT files of the set at random
 *     overwrite  writes COUNT files of the set at random
 *     churn      overwrites until standard input ends, and prints latencies
 *
 * The random sequence is always the same, and each ROUND takes the next COUNT of it. */
#include <err.h>
#include <fcntl.h>
#include <glib.h>
#include <poll.h>
#include <sifs/sifs.h>
#include <stdio.h>
#include <unistd.h>

#include "workload.h"

#define USAGE "usage: PATH MODE -n FILES [-d DIRS] [-s BYTES] [-c COUNT] [-r ROUND] [-l OPTIONS]"

typedef struct {
    size_t files;
    size_t directories;
    size_t size;
    int root;
    sifs_store *store; /* NULL: go through `root` */
    uint64_t *wanted;
    char *found;
} FileSet;

typedef void (*Visit)(const FileSet *set, size_t file);

static void write_file(const FileSet *set, size_t file)
{
    char path[WORKLOAD_PATH_SIZE];
    workload_path(path, file, set->directories);
    workload_fill(set->wanted, set->size, file);
    if (set->store) {
        char *message;
        if (sifs_put(set->store, path, set->wanted, set->size, 0, &message) != 0)
            errx(1, "%s", message);
        return;
    }
    int fd = openat(set->root, path, O_WRONLY | O_CREAT | O_TRUNC, 0644);
    if (fd < 0 || write(fd, set->wanted, set->size) != (ssize_t)set->size || close(fd) != 0)
        err(1, "write %s", path);
}

static void read_file(const FileSet *set, size_t file)
{
    char path[WORKLOAD_PATH_SIZE];
    workload_path(path, file, set->directories);
    workload_fill(set->wanted, set->size, file);
    int fd = openat(set->root, path, O_RDONLY);
    if (fd < 0 || read(fd, set->found, set->size + 1) != (ssize_t)set->size ||
        memcmp(set->wanted, set->found, set->size) != 0 || close(fd) != 0)
        errx(1, "read %s: wrong or missing content", path);
}

static size_t pick(const FileSet *set, size_t turn)
{
    return workload_mix(~turn) % set->files;
}

static size_t visit_all(const FileSet *set, Visit visit)
{
    for (size_t directory = 0; directory < set->directories; directory++)
        for (size_t file = directory; file < set->files; file += set->directories)
            visit(set, file);
    return set->files;
}

static int compare_doubles(const void *left, const void *right)
{
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

static size_t churn(const FileSet *set, size_t first)
{
    g_autoptr(GArray) latencies_us = g_array_new(FALSE, FALSE, sizeof(double));
    do {
        double started_s = workload_now_s();
        write_file(set, pick(set, first + latencies_us->len));
        double latency_us = (workload_now_s() - started_s) * 1e6;
        g_array_append_val(latencies_us, latency_us);
    } while (poll(&(struct pollfd){.fd = STDIN_FILENO, .events = POLLIN}, 1, 0) == 0);
    g_array_sort(latencies_us, compare_doubles);
    size_t count = latencies_us->len;
    printf("p99_us %.1f\n", g_array_index(latencies_us, double, count * 99 / 100));
    printf("longest_us %.1f\n", g_array_index(latencies_us, double, count - 1));
    return count;
}

/* Returns how many files it visited. */
static size_t run(const FileSet *set, const char *mode, size_t first, size_t count)
{
    if (g_str_equal(mode, "fill")) {
        if (!set->store)
            workload_make_directories(set->root, set->directories);
        return visit_all(set, write_file);
    }
    if (g_str_equal(mode, "scan"))
        return visit_all(set, read_file);
    if (g_str_equal(mode, "churn"))
        return churn(set, first);
    for (size_t turn = first; turn < first + count; turn++) {
        if (g_str_equal(mode, "add"))
            write_file(set, set->files + turn);
        else if (g_str_equal(mode, "read"))
            read_file(set, pick(set, turn));
        else if (g_str_equal(mode, "overwrite"))
            write_file(set, pick(set, turn));
        else
            errx(2, "unknown mode %s", mode);
    }
    return count;
}

int main(int argc, char **argv)
{
    FileSet set = {.directories = 1, .size = 1024, .root = -1};
    size_t count = 1;
    size_t round = 0;
    const char *options = NULL;
    for (int flag; (flag = getopt(argc, argv, "n:d:s:c:r:l:")) != -1;) {
        if (flag == 'n')
            set.files = workload_parse_count(optarg);
        else if (flag == 'd')
            set.directories = workload_parse_count(optarg);
        else if (flag == 's')
            set.size = workload_parse_count(optarg);
        else if (flag == 'c')
            count = workload_parse_count(optarg);
        else if (flag == 'r')
            round = workload_parse_count(optarg);
        else if (flag == 'l')
            options = optarg;
        else
            errx(2, USAGE);
    }
    if (argc - optind != 2 || set.files < 1 || set.directories < 1)
        errx(2, USAGE);
    const char *path = argv[optind];
    char *message;
    if (!options) {
        set.root = open(path, O_RDONLY | O_DIRECTORY);
        if (set.root < 0)
            err(1, "%s", path);
    } else if (sifs_open(path, SIFS_CREATE, options, &set.store, &message) != 0) {
        errx(1, "%s", message);
    }
    set.wanted = workload_buffer(set.size);
    set.found = workload_buffer(set.size);

    double started_s = workload_now_s();
    workload_print_rate("rate", run(&set, argv[optind + 1], round * count, count), started_s);
    if (set.store && sifs_close(set.store, &message) != 0)
        errx(1, "%s", message);
    return 0;
}
