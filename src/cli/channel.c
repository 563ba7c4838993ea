#include "cli/channel.h"

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/error.h"
#include "log/layout.h"

/* The longest frame is a CALL, which holds a whole command line. */
enum {
    HEADER_LENGTH = 5,
    LONGEST_FRAME = 16 * 1024 * 1024
};

struct Channel {
    int fd;
    GByteArray *received;
};

Channel *channel_new(int fd)
{
    Channel *channel = g_new(Channel, 1);
    *channel = (Channel){fd, g_byte_array_sized_new(HEADER_LENGTH)};
    return channel;
}

void channel_free(Channel *channel)
{
    close(channel->fd);
    g_byte_array_unref(channel->received);
    g_free(channel);
}

int channel_fd(const Channel *channel)
{
    return channel->fd;
}

void channel_cut(Channel *channel)
{
    shutdown(channel->fd, SHUT_RDWR);
}

static gboolean fail_gone(GError **error)
{
    return fail(error, ECONNRESET, "the daemon stopped before the command had finished");
}

gboolean channel_fail_garbled(GError **error)
{
    return fail(error, EPROTO, "the daemon and this program do not understand each other");
}

static gboolean send_all(Channel *channel, Slice bytes, GError **error)
{
    while (bytes.length) {
        gssize count =
            TEMP_FAILURE_RETRY(send(channel->fd, bytes.data, bytes.length, MSG_NOSIGNAL));
        if (count < 0)
            return fail_gone(error);
        bytes = slice_after(bytes, (gsize)count);
    }
    return TRUE;
}

static gboolean receive_all(Channel *channel, guint8 *to, gsize length, GError **error)
{
    for (gsize done = 0; done < length;) {
        gssize count = TEMP_FAILURE_RETRY(recv(channel->fd, to + done, length - done, 0));
        if (count <= 0)
            return fail_gone(error);
        done += (gsize)count;
    }
    return TRUE;
}

gboolean channel_send(Channel *channel, FrameKind kind, Slice payload, GError **error)
{
    guint8 header[HEADER_LENGTH] = {(guint8)kind};
    encode_fixed(header + 1, payload.length, 4);
    return send_all(channel, slice_of(header, sizeof header), error) &&
           send_all(channel, payload, error);
}

gboolean channel_receive(Channel *channel, FrameKind *kind, Reader *payload, GError **error)
{
    guint8 header[HEADER_LENGTH] = {0};
    if (!receive_all(channel, header, sizeof header, error))
        return FALSE;
    guint length = (guint)decode_fixed(header + 1, 4);
    if (length > LONGEST_FRAME)
        return channel_fail_garbled(error);
    g_byte_array_set_size(channel->received, length);
    *kind = header[0];
    *payload = reader_of(slice_of_array(channel->received));
    return receive_all(channel, channel->received->data, length, error);
}

gboolean channel_expect(Channel *channel, FrameKind kind, Reader *payload, GError **error)
{
    FrameKind got = kind;
    Reader received = {0};
    if (!channel_receive(channel, &got, &received, error))
        return FALSE;
    if (got == FRAME_RESULT && !channel_read_result(&received, error))
        return FALSE;
    if (payload)
        *payload = received;
    return got == kind || channel_fail_garbled(error);
}

gboolean channel_pause(Channel *channel, gint64 ms, GError **error)
{
    struct pollfd watched = {.fd = channel->fd, .events = POLLRDHUP};
    return poll(&watched, 1, (int)MIN(ms, G_MAXINT)) <= 0 || fail_gone(error);
}

void channel_send_result(Channel *channel, const GError *failure)
{
    g_autoptr(GByteArray) payload = g_byte_array_new();
    if (failure) {
        append_varint(payload, (guint64)failure->code);
        append_blob(payload, slice_of_string(failure->message));
    }
    /* If the other end has gone, nobody is left to tell. */
    channel_send(channel, FRAME_RESULT, slice_of_array(payload), NULL);
}

gboolean channel_read_result(Reader *payload, GError **error)
{
    if (reader_finished(payload))
        return TRUE;
    int code = (int)read_varint32(payload, G_MAXINT);
    g_autofree char *message = channel_read_string(payload);
    return payload->failed ? channel_fail_garbled(error) : fail(error, code, "%s", message);
}

void channel_append_list(GByteArray *to, const GPtrArray *strings)
{
    append_varint(to, strings->len);
    for (guint i = 0; i < strings->len; i++)
        append_blob(to, slice_of_string(strings->pdata[i]));
}

char *channel_read_string(Reader *payload)
{
    Slice text = read_blob(payload, LONGEST_FRAME);
    return g_strndup(text.length ? (const char *)text.data : "", text.length);
}

void channel_read_list(Reader *payload, GPtrArray *strings)
{
    for (guint64 left = read_varint(payload, LONGEST_FRAME); left && !payload->failed; left--)
        g_ptr_array_add(strings, channel_read_string(payload));
}

/* A socket's address holds only 107 bytes, so the store is named by its descriptor. */
static int open_socket(int store_fd, gboolean binds)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    g_snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/" LAYOUT_CONTROL,
               store_fd);
    const struct sockaddr *generic = (const struct sockaddr *)&address;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    if ((binds ? bind(fd, generic, sizeof address) : connect(fd, generic, sizeof address)) == 0)
        return fd;
    int cause = errno;
    close(fd);
    errno = cause;
    return -1;
}

int channel_connect(int store_fd)
{
    return open_socket(store_fd, FALSE);
}

int channel_bind(int store_fd)
{
    return open_socket(store_fd, TRUE);
}
