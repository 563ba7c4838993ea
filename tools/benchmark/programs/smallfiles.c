/* A small-file workload for any directory, in plain POSIX calls.
 *
 * The phases are create, overwrite, read, stat, list and delete, and each prints its files a
 * second. `read` checks every byte, and `list` the count. -f calls fsync before each close. */
#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "workload.h"

#define USAGE "usage: DIR PHASE[,PHASE...] [-n FILES] [-s BYTES] [-t THREADS] [-d DIRS] [-f]"

typedef struct {
    size_t files;
    size_t size;
    size_t threads;
    size_t directories;
    bool with_fsync;
    int root;
    const char *phase;
} Run;

static bool phase_is(const Run *run, const char *name)
{
    return strcmp(run->phase, name) == 0;
}

static void visit(const Run *run, size_t file, uint64_t *wanted, char *found)
{
    char path[WORKLOAD_PATH_SIZE];
    workload_path(path, file, run->directories);
    ssize_t size = (ssize_t)run->size;
    if (phase_is(run, "create") || phase_is(run, "overwrite")) {
        int fd = openat(run->root, path, O_WRONLY | O_CREAT | O_TRUNC, 0644);
        workload_fill(wanted, run->size, file);
        if (fd < 0 || write(fd, wanted, run->size) != size || (run->with_fsync && fsync(fd) != 0) ||
            close(fd) != 0)
            err(1, "%s %s", run->phase, path);
    } else if (phase_is(run, "read")) {
        int fd = openat(run->root, path, O_RDONLY);
        workload_fill(wanted, run->size, file);
        if (fd < 0 || read(fd, found, run->size + 1) != size ||
            memcmp(wanted, found, run->size) != 0 || close(fd) != 0)
            errx(1, "read %s: wrong or missing content", path);
    } else if (phase_is(run, "stat")) {
        struct stat status;
        if (fstatat(run->root, path, &status, 0) != 0 || status.st_size != size)
            errx(1, "stat %s: wrong size or missing", path);
    } else if (phase_is(run, "delete")) {
        if (unlinkat(run->root, path, 0) != 0)
            err(1, "delete %s", path);
    } else {
        errx(2, "unknown phase %s", run->phase);
    }
}

static void visit_share(const void *data, size_t thread)
{
    const Run *run = data;
    uint64_t *wanted = workload_buffer(run->size);
    char *found = workload_buffer(run->size);
    /* A prime stride, so that later phases do not follow the order of creation. */
    size_t stride = phase_is(run, "create") ? 1 : 1000000007 % run->files;
    for (size_t i = thread; i < run->files; i += run->threads)
        visit(run, i * stride % run->files, wanted, found);
    free(wanted);
    free(found);
}

static void list(const Run *run)
{
    size_t seen = 0;
    for (size_t number = 0; number < run->directories; number++) {
        char name[WORKLOAD_PATH_SIZE];
        snprintf(name, sizeof name, "d%zu", number);
        DIR *directory = fdopendir(openat(run->root, name, O_RDONLY | O_DIRECTORY));
        if (!directory)
            err(1, "list %s", name);
        for (struct dirent *entry; (entry = readdir(directory));)
            seen += entry->d_name[0] != '.';
        closedir(directory);
    }
    if (seen != run->files)
        errx(1, "list: %zu of %zu files", seen, run->files);
}

int main(int argc, char **argv)
{
    Run run = {.files = 20000, .size = 1024, .threads = 1, .directories = 1};
    for (int flag; (flag = getopt(argc, argv, "n:s:t:d:f")) != -1;) {
        if (flag == 'n')
            run.files = workload_parse_count(optarg);
        else if (flag == 's')
            run.size = workload_parse_count(optarg);
        else if (flag == 't')
            run.threads = workload_parse_count(optarg);
        else if (flag == 'd')
            run.directories = workload_parse_count(optarg);
        else if (flag == 'f')
            run.with_fsync = true;
        else
            errx(2, USAGE);
    }
    if (argc - optind != 2 || run.files < 1 || run.directories < 1 || run.threads < 1 ||
        run.threads > WORKLOAD_MAX_THREADS)
        errx(2, USAGE);
    run.root = open(argv[optind], O_RDONLY | O_DIRECTORY);
    if (run.root < 0)
        err(1, "%s", argv[optind]);
    workload_make_directories(run.root, run.directories);

    for (char *rest = argv[optind + 1]; (run.phase = strsep(&rest, ","));) {
        double started_s = workload_now_s();
        if (phase_is(&run, "list"))
            list(&run);
        else
            workload_run(visit_share, &run, run.threads);
        workload_print_rate(run.phase, run.files, started_s);
    }
    return 0;
}
