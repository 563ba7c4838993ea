#include <poll.h>
#include <unistd.h>

#include "cli/job_streams.h"
#include "cli/paths.h"

enum {
    PROGRESS_INTERVAL_US = 50000
};

gssize job_read(Job *job, void *to, gsize length, GError **error)
{
    Channel *channel = job->streams->channel;
    if (!channel)
        return console_read(job->streams->console, to, length, error);
    guint8 wanted[VARINT_MAX_LENGTH];
    gsize wanted_length = (gsize)(encode_varint(wanted, length) - wanted);
    Reader input = {0};
    if (!channel_send(channel, FRAME_WANT_INPUT, slice_of(wanted, wanted_length), error) ||
        !channel_expect(channel, FRAME_INPUT, &input, error))
        return -1;
    if (input.rest.length > length) {
        channel_fail_garbled(error);
        return -1;
    }
    encode_bytes(to, input.rest);
    return (gssize)input.rest.length;
}

static gboolean deliver(JobStreams *streams, Slice bytes, GError **error)
{
    if (!streams->channel)
        return console_write(streams->console, bytes, error);
    while (bytes.length) {
        Slice piece = slice_of(bytes.data, MIN(bytes.length, CHANNEL_PIECE_BYTES));
        if (!channel_send(streams->channel, FRAME_OUTPUT, piece, error))
            return FALSE;
        bytes = slice_after(bytes, piece.length);
    }
    return TRUE;
}

gboolean job_flush(JobStreams *streams, GError **error)
{
    gboolean delivered = deliver(streams, slice_of_array(streams->output), error);
    g_byte_array_set_size(streams->output, 0);
    return delivered;
}

gboolean job_write(Job *job, Slice bytes, GError **error)
{
    JobStreams *streams = job->streams;
    if (streams->output->len + bytes.length <= streams->output_limit) {
        append_bytes(streams->output, bytes);
        return TRUE;
    }
    streams->output_limit = MIN(streams->output_limit, CHANNEL_PIECE_BYTES);
    return job_flush(streams, error) && deliver(streams, bytes, error);
}

gboolean job_print(Job *job, GError **error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return job_write(job, slice_of_string(text), error);
}

void job_warn(Job *job, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    if (!job->streams->channel) {
        console_warn(job->streams->console, message);
        return;
    }
    g_autoptr(GByteArray) payload = g_byte_array_new();
    append_blob(payload, slice_of_string(message));
    channel_send(job->streams->channel, FRAME_WARNING, slice_of_array(payload), NULL);
}

gboolean job_pause(Job *job, gint64 ms, GError **error)
{
    if (!job_flush(job->streams, error))
        return FALSE;
    if (job->streams->channel)
        return channel_pause(job->streams->channel, ms, error);
    g_usleep((gulong)ms * 1000);
    return TRUE;
}

const char *job_mount_point(const Job *job)
{
    return job->streams->mount_point;
}

char *job_path(Job *job, const char *path, GError **error)
{
    const JobStreams *streams = job->streams;
    if (!streams->channel)
        return path_resolve(path, error);
    if (streams->user != 0 && streams->user != geteuid()) {
        fail(error, EPERM, "the daemon runs as another user, and will not open %s for you", path);
        return NULL;
    }
    gboolean as_it_is = !*path || g_path_is_absolute(path);
    if (!as_it_is && !*streams->directory) {
        fail(error, ENOENT, "cannot find %s: the working directory is gone", path);
        return NULL;
    }
    g_autofree char *joined = g_build_filename(as_it_is ? "" : streams->directory, path, NULL);
    g_autofree char *resolved = path_resolve(joined, error);
    /* The daemon would wait for itself, and for ever if it were stopping. */
    if (resolved && path_below(resolved, streams->mount_point)) {
        fail(error, EINVAL, "%s is on the store's own mount; choose a place outside it", path);
        return NULL;
    }
    return g_steal_pointer(&resolved);
}

static void send_progress(void *data, guint64 done, guint64 total)
{
    JobStreams *streams = data;
    gint64 now_us = g_get_monotonic_time();
    if (now_us < streams->next_progress_us)
        return;
    streams->next_progress_us = now_us + PROGRESS_INTERVAL_US;
    /* The caller may hold locks, so a user who has suspended the command is not waited for. */
    if (poll(&(struct pollfd){.fd = channel_fd(streams->channel), .events = POLLOUT}, 1, 0) <= 0)
        return;
    guint8 payload[2 * VARINT_MAX_LENGTH];
    gsize length = (gsize)(encode_varint(encode_varint(payload, done), total) - payload);
    channel_send(streams->channel, FRAME_PROGRESS, slice_of(payload, length), NULL);
}

gboolean job_run(Job *job, gboolean writes, GError **error)
{
    JobStreams *streams = job->streams;
    job->progress = streams->channel ? (Progress){send_progress, streams}
                                     : progress_bar_progress(streams->console->bar);
    gboolean done = job->call->command->body(job, error);
    if (!writes)
        return done;
    gboolean synced = store_sync(fs_store(job->fs), done ? error : NULL);
    if (job->mount)
        mount_wait_for_kernel(job->mount);
    return done && synced;
}
