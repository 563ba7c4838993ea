/* The log as a whole: the manifest, the files that it lists, and a cache of their descriptors.
 *
 * A file is begun, then listed by a commit. To go, it is dropped by a commit and then retired:
 * readers can reach it in between, and it leaves the disk when the last reader or hold lets go
 * (invariant I1).
 *
 * The set also holds the verdict on whether the log may be written. Thread-safe. */
#pragma once

#include "base/env.h"
#include "base/error.h"
#include "cache/soft_cache.h"
#include "log/log_writer.h"

typedef struct LogSet LogSet;

/* Takes over `slots` and `manifest`. `env` must outlive the set. */
LogSet *log_set_new(const Env *env, const char *store_path, ManifestSlots *slots,
                    Manifest *manifest, gsize open_files_limit);
void log_set_free(LogSet *set);

/* Refuses every write from now on, and reports why. The first cause stays. */
void log_set_fail(LogSet *set, const GError *cause);

/* EROFS, with the cause, once the set has failed. */
gboolean log_set_check_writable(LogSet *set, GError **error);

/* A copy. */
Manifest *log_set_manifest(LogSet *set);

/* Makes a new file. If it is not listed in the end, retire it. */
LogWriter *log_set_begin_file(LogSet *set, GError **error);

/* Tells the lengths that a file has by now. */
void log_set_note_file(LogSet *set, const ManifestFile *listed);

/* Flushes and seals the file of `writer`. A failed sync fails the set, whichever file it was for:
 * it says that the disk is losing writes. */
gboolean log_set_seal_file(LogSet *set, LogWriter *writer, GError **error);

typedef struct {
    ManifestFile listed[2]; /* new or changed entries; a number of 0 is none */
    const guint32 *dropped;
    guint dropped_count;
    guint64 next_sequence; /* the manifest's is raised to it */
} LogChange;

/* Replaces the manifest. If it is then unknown which one the disk holds, the set has failed. */
gboolean log_set_commit(LogSet *set, const LogChange *change, GError **error);

/* For a file that is not listed. Once the set has failed, nothing leaves the disk. */
void log_set_retire(LogSet *set, guint32 number);

/* Keeps the files that are listed now on disk until it is freed. Leaves out an unsealed one. */
typedef struct LogHold LogHold;

LogHold *log_set_hold(LogSet *set);
const Manifest *log_hold_manifest(const LogHold *hold);
void log_hold_free(LogHold *hold);

/* Reads the first `length` bytes at `position`, or as many as the file has, and gives its salt.
 * Returns the count, or -1: with ERROR_DAMAGED if the file is missing, or with LOG_RETIRED. */
enum {
    LOG_RETIRED = EIDRM
};

gssize log_set_read(LogSet *set, LogPosition position, void *to, gsize length, guint64 *salt,
                    GError **error);

/* Of the log files and summaries on disk. */
guint64 log_set_bytes(LogSet *set);

/* Of the largest listed file, with its summary. */
guint64 log_set_largest_bytes(LogSet *set);

SoftCacheStats log_set_cache_stats(LogSet *set);
