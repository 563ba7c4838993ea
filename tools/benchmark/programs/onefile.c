/* Work on one file, in COUNT blocks of BYTES each. It prints blocks a second.
 *
 *     append   adds the blocks, and calls fsync
 *     read     reads them from the start, and checks that each is in its place
 *     scatter  writes them over random blocks of the file, and calls fsync */
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "workload.h"

#define USAGE "usage: FILE append|read|scatter COUNT BYTES"

enum {
    FRESH_BYTES = 4096
};

/* A block starts with its number, and no more than its first FRESH_BYTES are new: making all of a
 * large one anew would slow the fastest peer. */
typedef struct {
    uint64_t *words;
    size_t size;
} Block;

static void block_renew(Block block, size_t number)
{
    workload_fill(block.words, block.size < FRESH_BYTES ? block.size : FRESH_BYTES, number);
    block.words[0] = number;
}

static bool append(int fd, Block block, size_t count)
{
    for (size_t number = 0; number < count; number++) {
        block_renew(block, number);
        if (write(fd, block.words, block.size) != (ssize_t)block.size)
            return false;
    }
    return fsync(fd) == 0;
}

static bool read_back(int fd, Block block, size_t count)
{
    for (size_t number = 0; number < count; number++) {
        if (read(fd, block.words, block.size) != (ssize_t)block.size || block.words[0] != number)
            errx(1, "block %zu is wrong or missing", number);
    }
    return true;
}

static bool scatter(int fd, Block block, size_t count)
{
    off_t length = lseek(fd, 0, SEEK_END);
    if (length < (off_t)block.size)
        errx(1, "the file has no block to write over");
    for (size_t turn = 0; turn < count; turn++) {
        size_t number = workload_mix(turn) % ((size_t)length / block.size);
        block_renew(block, number);
        if (pwrite(fd, block.words, block.size, (off_t)(number * block.size)) !=
            (ssize_t)block.size)
            return false;
    }
    return fsync(fd) == 0;
}

static const struct {
    const char *name;
    int flags;
    bool (*run)(int fd, Block block, size_t count);
} MODES[] = {
    {"append", O_WRONLY | O_CREAT | O_APPEND, append},
    {"read", O_RDONLY, read_back},
    {"scatter", O_WRONLY, scatter},
};

int main(int argc, char **argv)
{
    if (argc != 5)
        errx(2, USAGE);
    size_t count = workload_parse_count(argv[3]);
    size_t size = workload_parse_count(argv[4]);
    for (size_t i = 0; i < sizeof MODES / sizeof *MODES && size >= sizeof(uint64_t); i++) {
        if (strcmp(argv[2], MODES[i].name) != 0)
            continue;
        Block block = {workload_buffer(size), size};
        workload_fill(block.words, size, 0);
        double started_s = workload_now_s();
        int fd = open(argv[1], MODES[i].flags, 0644);
        if (fd < 0 || !MODES[i].run(fd, block, count) || close(fd) != 0)
            err(1, "%s %s", argv[2], argv[1]);
        workload_print_rate("rate", count, started_s);
        free(block.words);
        return 0;
    }
    errx(2, USAGE);
}
