/* Checks a store that is not in use: its files (store/check.h), and then the tree that its keys
 * make.
 *
 * A repair first checks, then salvages the files (store/salvage.h), and then passes over the tree
 * until a pass finds nothing to change. Each change is one batch, announced before it is made.
 * After a crash the store gives no more wrong answers than before, and another repair finishes the
 * work. */
#pragma once

#include "store/findings.h"
#include "store/store.h"

/* Damage goes to `findings` and is no failure. Without `repair` nothing is changed; with it, TRUE
 * means that the store is now sound. */
gboolean fs_check(const char *path, const StoreConfig *config, gboolean repair, Findings *findings,
                  GError **error);
