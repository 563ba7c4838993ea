/* Turns scattered cold reads into a few large ones.
 *
 * A listing with attributes reads records in the order of their names, which is no order in the
 * log. Once the reads that had to wait for the disk have cost about as much in one region of a file
 * as reading all of it would, the whole region is fetched. A lone read never fetches anything, and
 * the worst case is about twice the I/O time. Thread-safe. */
#pragma once

#include <stdatomic.h>

#include "base/disk.h"
#include "log/position.h"

enum {
    READ_AROUND_SLOTS = 1024
};

/* Start it as {0}. Regions share slots, so in a large store old counts are soon forgotten. */
typedef struct {
    _Atomic guint64 slots[READ_AROUND_SLOTS];
} ReadAround;

/* A read of the record at `position` took `elapsed_us`. */
void read_around_note(ReadAround *around, DiskFile *file, LogPosition position, gint64 elapsed_us);
