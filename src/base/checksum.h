/* Checksums, hashes and random identifiers. */
#pragma once

#include "base/bytes.h"

/* XXH3, 64 bits. */
guint64 hash64(Slice bytes, guint64 seed);

/* The low half of hash64. Seeding it with where the bytes belong makes bytes that are intact but
 * misplaced, or left over from another file, fail their check. */
guint32 checksum32(Slice bytes, guint64 seed);

/* From the kernel's generator; never 0. */
guint64 random_id(void);
