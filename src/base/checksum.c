#include "base/checksum.h"

#include <sys/random.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

guint64 hash64(Slice bytes, guint64 seed)
{
    return XXH3_64bits_withSeed(bytes.data, bytes.length, seed);
}

guint32 checksum32(Slice bytes, guint64 seed)
{
    return (guint32)hash64(bytes, seed);
}

guint64 random_id(void)
{
    guint64 id = 0;
    while (id == 0) {
        if (getrandom(&id, sizeof id, 0) != sizeof id)
            id = (guint64)g_random_int() << 32 | g_random_int();
    }
    return id;
}
