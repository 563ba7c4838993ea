#include "log/read_around.h"

enum {
    REGION_BYTES = 1024 * 1024,
    WAITS_PER_FETCH = 4,
    DISK_WAIT_US = 25, /* the page cache gives a small record in far less */
    SMALL_RECORD_BYTES = 32 * 1024,
    COUNT_BITS = 8,
    FILE_STRIDE = 67,
};

void read_around_note(ReadAround *around, DiskFile *file, LogPosition position, gint64 elapsed_us)
{
    if (elapsed_us < DISK_WAIT_US || position.length > SMALL_RECORD_BYTES)
        return;
    guint32 region = position.offset / REGION_BYTES;
    guint64 owner = ((guint64)position.file << 16 | region) << COUNT_BITS;
    _Atomic guint64 *slot =
        &around->slots[((guint64)position.file * FILE_STRIDE + region) % READ_AROUND_SLOTS];

    /* A count that another thread overwrites only delays a fetch. */
    guint64 seen = *slot;
    guint64 waits = seen >> COUNT_BITS == owner >> COUNT_BITS ? seen - owner + 1 : 1;
    *slot = owner + waits % WAITS_PER_FETCH;
    if (waits == WAITS_PER_FETCH)
        disk_advise(file, DISK_WILL_READ, (guint64)region * REGION_BYTES, REGION_BYTES);
}
