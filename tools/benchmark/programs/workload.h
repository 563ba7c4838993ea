/* What the benchmark's programs share. They print "NAME VALUE" lines, and exit at any failure. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum {
    WORKLOAD_PATH_SIZE = 64,
    WORKLOAD_MAX_THREADS = 256
};

/* A one-to-one scrambling of numbers. */
uint64_t workload_mix(uint64_t number);

/* Where file number `file` lies when files are dealt out over `directories`. */
void workload_path(char path[WORKLOAD_PATH_SIZE], size_t file, size_t directories);

/* Makes those directories below the open directory `root`, unless they exist. */
void workload_make_directories(int root, size_t directories);

/* Room for `size` bytes, and the few more that workload_fill needs. */
void *workload_buffer(size_t size);

/* Content that is incompressible, and different for every file. */
void workload_fill(uint64_t *buffer, size_t size, size_t file);

size_t workload_parse_count(const char *text);
double workload_now_s(void);

/* Calls `work` on each of `threads` threads, numbered from 0, and waits for them. */
typedef void (*Work)(const void *data, size_t thread);
void workload_run(Work work, const void *data, size_t threads);

/* Prints how many of `count` were done each second since `started_s`. */
void workload_print_rate(const char *name, size_t count, double started_s);
