/* Checks that the index and FileStats say what the log says. No write may be running. */
#pragma once

#include "store/store.h"

/* Verifies the trees; that each entry is its key's newest record in the log, with the right count
 * of value records; and each file's total and dead bytes. Fails with ERROR_INDEX_DAMAGED at the
 * first thing that is wrong, and rebuilds nothing. */
gboolean store_verify(Store *store, GError **error);
