/* What the fuzzers share. tools/fuzz builds and runs them, from the inputs of make_seeds.c. */
#pragma once

#include "base/checksum.h"
#include "base/file_header.h"
#include "support/sim_disk.h"

int LLVMFuzzerTestOneInput(const guint8 *data, gsize size);

#define FUZZ_STORE "/store"
#define FUZZ_OPTIONS "max_file_size=4K,index_segments=1,node_size=128"

enum {
    FUZZ_NODE_SIZE = 128
};

/* Of a piece of fuzz_log's input. */
typedef enum {
    PIECE_LOG_BYTES,
    PIECE_SUMMARY_BYTES,
    PIECE_RECORD,        /* less its two checksums */
    PIECE_SUMMARY_BLOCK, /* less its checksum and length */
    PIECES,
} Piece;

/* Of a step of fuzz_store's input. */
typedef enum {
    STEP_PUT, /* these three have blobs for key, hint, metadata and value, and a varint expiry */
    STEP_PUT_LOST,
    STEP_DELETE,
    STEP_FLIP, /* these three have a byte that chooses a file, and a varint offset */
    STEP_TRUNCATE,
    STEP_REMOVE,
    STEPS,
} Step;

static inline void fuzz_write_file(const Disk *disk, const char *path, Slice bytes)
{
    g_autoptr(DiskFile) file = disk_open(disk, path, DISK_CREATE, NULL);
    g_assert_true(disk_write(file, bytes, 0, NULL) && disk_truncate(file, bytes.length, NULL));
}

/* NULL if it is missing. */
static inline GByteArray *fuzz_read_file(const Disk *disk, const char *path)
{
    g_autoptr(DiskFile) file = disk_open(disk, path, DISK_READ, NULL);
    return file ? disk_read_all(file, G_MAXINT32, NULL) : NULL;
}

static inline GByteArray *fuzz_file_new(const char *kind, guint64 id)
{
    GByteArray *file = g_byte_array_new();
    file_header_encode(append_room(file, FILE_HEADER_LENGTH), kind, id);
    return file;
}

static inline void fuzz_append_checksum(GByteArray *bytes)
{
    append_fixed(bytes, checksum32(slice_of_array(bytes), 0), 4);
}
