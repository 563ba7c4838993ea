#include "store/space.h"

#include <stdatomic.h>

#include "base/error.h"
#include "base/file_header.h"
#include "base/units.h"
#include "log/layout.h"

#define KIND "RSRV"

enum {
    FILES_PER_DISK = 32,
    FILES_PER_STORE = 8,
    SMALL_STORE_FILE_BYTES = 4 * 1024 * 1024,
    MIN_SLACK_BYTES = 16 * 1024,
    MAX_SLACK_BYTES = 1024 * 1024,
    STEPS_PER_SLACK = 4,
};

struct Space {
    const Disk *disk;
    const Options *options;
    char *store_path;
    guint64 capacity_bytes;
    guint64 slack_bytes;
    _Atomic guint64 held_bytes;
    _Atomic guint64 log_share_bytes; /* what the index must leave, as last worked out */

    GMutex lock; /* to resize the reserve */
    DiskFile *reserve;
};

Space *space_new(const Disk *disk, const char *store_path, const Options *options, GError **error)
{
    DiskSpace found;
    if (!disk_space(disk, store_path, &found, error))
        return NULL;
    Space *space = g_new0(Space, 1);
    space->disk = disk;
    space->options = options;
    space->store_path = g_strdup(store_path);
    space->capacity_bytes = found.total_bytes ? found.total_bytes : G_MAXUINT64;
    if (options->max_size)
        space->capacity_bytes = MIN(space->capacity_bytes, options->max_size);
    space->slack_bytes =
        CLAMP(space->capacity_bytes / FILES_PER_DISK, MIN_SLACK_BYTES, MAX_SLACK_BYTES);
    space->log_share_bytes = G_MAXUINT64;
    g_mutex_init(&space->lock);
    return space;
}

void space_free(Space *space)
{
    g_clear_pointer(&space->reserve, disk_close);
    g_mutex_clear(&space->lock);
    g_free(space->store_path);
    g_free(space);
}

static guint64 less(guint64 amount, guint64 taken)
{
    return amount - MIN(amount, taken);
}

static guint64 step_bytes(const Space *space)
{
    return space->slack_bytes / STEPS_PER_SLACK;
}

static guint64 full_reserve_bytes(const Space *space, const SpaceUse *use)
{
    return space->slack_bytes + use->largest_file_bytes +
           MIN(use->index_bytes, space->options->cache_size);
}

static gboolean open_reserve(Space *space, GError **error)
{
    if (space->reserve)
        return TRUE;
    g_autofree char *path = g_build_filename(space->store_path, LAYOUT_RESERVE, NULL);
    g_autoptr(DiskFile) file = disk_open(space->disk, path, DISK_CREATE, error);
    guint8 header[FILE_HEADER_LENGTH];
    file_header_encode(header, KIND, 0);
    guint64 size;
    if (!file || !disk_size(file, &size, error) ||
        (size < sizeof header && !disk_write(file, slice_of(header, sizeof header), 0, error)))
        return FALSE;
    space->held_bytes = MAX(size, sizeof header);
    space->reserve = g_steal_pointer(&file);
    return TRUE;
}

static gboolean fill_with_zeroes(Space *space, guint64 length, GError **error)
{
    g_autofree guint8 *zeroes = g_malloc0(step_bytes(space));
    for (guint64 at = space->held_bytes; at < length; at += step_bytes(space)) {
        Slice piece = slice_of(zeroes, MIN(step_bytes(space), length - at));
        if (!disk_write(space->reserve, piece, at, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean grow(Space *space, guint64 length, GError **error)
{
    g_autoptr(GError) failure = NULL;
    /* XFS wants room for the whole length, even for what the file has already. */
    if (!disk_allocate(space->reserve, length, &failure) &&
        (error_is(failure, EOPNOTSUPP) || error_is(failure, ENOSPC))) {
        g_clear_error(&failure);
        fill_with_zeroes(space, length, &failure);
    }
    /* One that fails may still have got a part. */
    if (!failure || disk_size(space->reserve, &length, NULL))
        space->held_bytes = length;
    return !failure || fail_with(error, failure);
}

static gboolean shrink(Space *space, guint64 length)
{
    length = MAX(length, FILE_HEADER_LENGTH);
    if (length >= space->held_bytes || !disk_truncate(space->reserve, length, NULL))
        return FALSE;
    space->held_bytes = length;
    return TRUE;
}

/* Under max_size the reserve gives way to the log, and the slack is left unallocated for what is
 * not counted yet, so that the store's files stay within the limit. */
static guint64 ceiling_bytes(const Space *space, const SpaceUse *use)
{
    guint64 limit = space->options->max_size;
    return limit ? less(limit, use->log_bytes + use->index_bytes + space->slack_bytes)
                 : G_MAXUINT64;
}

/* Makes the reserve at least `wanted` bytes, within the ceiling. */
static gboolean hold(Space *space, const SpaceUse *use, guint64 wanted, GError **error)
{
    guint64 ceiling = ceiling_bytes(space, use);
    guint64 held = space->held_bytes;
    space->log_share_bytes = space->slack_bytes + use->largest_file_bytes;
    wanted = MIN(wanted, less(ceiling, step_bytes(space)));
    if (held >= wanted && held <= ceiling)
        return TRUE;

    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&space->lock);
    if (!open_reserve(space, error))
        return FALSE;
    if (space->held_bytes > ceiling)
        shrink(space, less(ceiling, step_bytes(space)));
    g_autoptr(GError) failure = NULL;
    return space->held_bytes >= wanted ||
           grow(space, MIN(wanted + step_bytes(space), ceiling), &failure) ||
           space->held_bytes >= wanted || fail_with(error, failure);
}

gboolean space_admit(Space *space, const SpaceUse *use, guint64 bytes, SpaceClaim claim,
                     GError **error)
{
    if (claim == SPACE_LAST_RESORT)
        return TRUE;
    guint64 wanted = claim == SPACE_ORDINARY ? full_reserve_bytes(space, use)
                                             : use->largest_file_bytes + space->slack_bytes / 2;
    guint64 limit = space->options->max_size;
    if (limit && use->log_bytes + use->index_bytes + wanted + bytes > limit) {
        g_autofree char *text = size_format(limit);
        return fail(error, ENOSPC, "%s has reached its max_size of %s", space->store_path, text);
    }
    return hold(space, use, wanted, error);
}

void space_refill(Space *space, const SpaceUse *use)
{
    guint64 wanted = full_reserve_bytes(space, use);
    hold(space, use, wanted, NULL);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&space->lock);
    if (space->held_bytes > wanted + 2 * step_bytes(space))
        shrink(space, wanted + step_bytes(space));
}

static gboolean release(Space *space, gsize wanted_bytes, guint64 floor_bytes)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&space->lock);
    guint64 piece = MAX(wanted_bytes, step_bytes(space) / STEPS_PER_SLACK);
    return !space->options->read_only && open_reserve(space, NULL) &&
           shrink(space, MAX(less(space->held_bytes, piece), floor_bytes));
}

gboolean space_make_room(void *space, gsize wanted_bytes)
{
    return release(space, wanted_bytes, 0);
}

gboolean space_make_index_room(void *space, gsize wanted_bytes)
{
    return release(space, wanted_bytes, ((Space *)space)->log_share_bytes);
}

void space_release_index_share(Space *space)
{
    space_make_index_room(space, G_MAXSIZE);
}

guint64 space_file_limit(const Space *space, guint64 log_bytes)
{
    guint64 by_store = MAX(log_bytes / FILES_PER_STORE, SMALL_STORE_FILE_BYTES);
    guint64 by_disk = MAX(space->capacity_bytes / FILES_PER_DISK, MIN_SLACK_BYTES);
    return MIN(space->options->max_file_size, MIN(by_store, by_disk));
}

guint64 space_reserve_bytes(const Space *space)
{
    return space->held_bytes;
}

gboolean space_report(Space *space, const SpaceUse *use, guint64 dead_bytes, DiskSpace *report,
                      GError **error)
{
    if (!disk_space(space->disk, space->store_path, report, error))
        return FALSE;
    guint64 reserve = full_reserve_bytes(space, use);
    guint64 used = less(use->log_bytes + use->index_bytes, dead_bytes);
    report->free_bytes = less(report->free_bytes + dead_bytes, less(reserve, space->held_bytes));
    guint64 limit = space->options->max_size;
    if (limit) {
        report->total_bytes = MIN(report->total_bytes, limit);
        report->free_bytes = MIN(report->free_bytes, less(limit, used + reserve));
    }
    return TRUE;
}
