/* What a snapshot and a backup both start from: the log of an open Fs at one moment, and a way to
 * read its files that checks every record. */
#pragma once

#include "fs/fs.h"
#include "log/layout.h"

/* Files are copied in pieces of this many bytes, but for the last. The archive format has it. */
enum {
    PIECE_LENGTH = 256 * 1024
};

/* The store stopped without sealing its log, and must be opened for writing before it is copied. */
enum {
    ERROR_NOT_RECOVERED = EINPROGRESS
};

/* Follows a long copy. Set `report` and `data`, or leave it all zero. */
typedef struct {
    /* Returning FALSE stops the copy with that error. */
    gboolean (*report)(void *data, guint64 done_bytes, guint64 total_bytes, GError **error);
    void *data;
    guint64 done_bytes;
    guint64 total_bytes;
} Meter;

gboolean meter_advance(Meter *meter, guint64 bytes, GError **error);

/* The length of one part of a sealed file, and of both. */
guint32 log_part_length(const ManifestFile *file, LogPart part);
guint64 log_file_bytes(const ManifestFile *file);

/* The store's disk, for writing a copy: a full disk does not draw on the room that the store holds
 * back. */
Disk disk_without_reserve(const Store *store);

/* Logs the writes that are waiting and pins the store. The pin has what a crash just after a sync
 * would leave, so a file that is being replaced is in it as it was before. It may fail with
 * ERROR_NOT_RECOVERED. */
StorePin *pinned_log_take(Fs *fs, GError **error);

typedef gboolean (*PieceSink)(void *data, LogPart part, guint32 offset, Slice piece,
                              GError **error);

/* Gives `sink` the pieces of a pinned file in order, first of its records and then of its summary.
 * If either is damaged it stops with ERROR_DAMAGED, naming the file and the offset. */
gboolean pinned_log_copy(Store *store, const ManifestFile *file, PieceSink sink, void *data,
                         Meter *meter, GError **error);
