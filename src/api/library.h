/* What the parts of libsifs share. Inside, failure is a GError as everywhere else; each public
 * function turns it into a code and a message as it returns. */
#pragma once

#include <sifs/sifs.h>

#include "base/error.h"
#include "fs/path.h"

struct sifs_store {
    Fs *fs;
    gboolean sync_writes;
    /* The machine's. With overcommit a larger allocation can succeed, and get the program killed.
     */
    gsize memory_bytes;
};

/* Frees `failure`, which may be NULL, and returns what the public function should. */
int library_result(GError *failure, char **message);

/* The same, with the key in front of the message. */
int library_key_result(const char *key, GError *failure, char **message);

/* ENOMEM, for a value that cannot be read whole. */
gboolean library_fail_too_large(GError **error);

gboolean library_check_key(const char *key, GError **error);

/* The arguments of any put. */
gboolean library_check_put(const char *key, const void *value, size_t size, int64_t ttl_ms,
                           GError **error);

/* Follows every change. */
gboolean library_honour_sync_writes(sifs_store *store, GError **error);

/* Fails unless `key` is a regular file. */
FsPath *library_find_key(sifs_store *store, const char *key, GError **error);

sifs_info library_info(const FsStat *stat);
