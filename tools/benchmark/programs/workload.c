#include "workload.h"

#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>

uint64_t workload_mix(uint64_t number)
{
    number = (number ^ number >> 30) * 0xbf58476d1ce4e5b9U;
    number = (number ^ number >> 27) * 0x94d049bb133111ebU;
    return number ^ number >> 31;
}

void workload_path(char path[WORKLOAD_PATH_SIZE], size_t file, size_t directories)
{
    snprintf(path, WORKLOAD_PATH_SIZE, "d%zu/%016" PRIx64, file % directories,
             workload_mix(file + 1));
}

void workload_make_directories(int root, size_t directories)
{
    for (size_t directory = 0; directory < directories; directory++) {
        char name[WORKLOAD_PATH_SIZE];
        snprintf(name, sizeof name, "d%zu", directory);
        if (mkdirat(root, name, 0755) != 0 && errno != EEXIST)
            err(1, "mkdir %s", name);
    }
}

void *workload_buffer(size_t size)
{
    void *buffer = malloc(size + 16);
    if (!buffer)
        err(1, "cannot allocate %zu bytes", size);
    return buffer;
}

void workload_fill(uint64_t *buffer, size_t size, size_t file)
{
    for (size_t i = 0; i <= size / 8; i++)
        buffer[i] = workload_mix((uint64_t)file << 32 | i);
}

size_t workload_parse_count(const char *text)
{
    char *end;
    errno = 0;
    long count = strtol(text, &end, 10);
    if (errno || end == text || *end || count < 0)
        errx(2, "not a count: %s", text);
    return (size_t)count;
}

double workload_now_s(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

typedef struct {
    pthread_t id;
    size_t number;
    Work work;
    const void *data;
} Thread;

static void *run_thread(void *data)
{
    const Thread *thread = data;
    thread->work(thread->data, thread->number);
    return NULL;
}

void workload_run(Work work, const void *data, size_t threads)
{
    Thread pool[WORKLOAD_MAX_THREADS];
    for (size_t i = 0; i < threads; i++) {
        pool[i] = (Thread){.number = i, .work = work, .data = data};
        errno = pthread_create(&pool[i].id, NULL, run_thread, &pool[i]);
        if (errno)
            err(1, "cannot start a thread");
    }
    for (size_t i = 0; i < threads; i++)
        pthread_join(pool[i].id, NULL);
}

void workload_print_rate(const char *name, size_t count, double started_s)
{
    printf("%s %.0f\n", name, (double)count / (workload_now_s() - started_s));
}
