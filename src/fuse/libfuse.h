/* libfuse's low-level API, at the oldest version that sifs supports. */
#pragma once

#define FUSE_USE_VERSION 314
#include <fuse_lowlevel.h>

/* From here on it passes parallel directory operations to the kernel, and knows O_TMPFILE. */
#define HAVE_LIBFUSE_3_17 (FUSE_VERSION >= FUSE_MAKE_VERSION(3, 17))
