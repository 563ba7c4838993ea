/* Criterion maps memory for its workers at 0x200000000000 + (rand_r() << 24), and nearly all such
 * addresses belong to ThreadSanitizer. This steers it to a range that programs may use. */
#include <stdlib.h>

enum {
    FIRST_FREE_SLOT = 0x350000,
    FREE_SLOTS = 0x1000,
};

int rand_r(unsigned *seed)
{
    return FIRST_FREE_SLOT + (int)(++*seed % FREE_SLOTS);
}
