#include "cli/client.h"

#include <fcntl.h>
#include <unistd.h>

void client_clear(Client *client)
{
    g_clear_pointer(&client->channel, channel_free);
    g_clear_pointer(&client->mount_point, g_free);
}

/* Returns the socket, or a negated errno value. */
static int connect_to_store(const char *store_path)
{
    int store_fd = open(store_path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (store_fd < 0)
        return -errno;
    int fd = channel_connect(store_fd);
    int result = fd < 0 ? -errno : fd;
    close(store_fd);
    return result;
}

gboolean client_connect(Client *client, const char *store_path, GError **error)
{
    int fd = connect_to_store(store_path);
    if (fd == -ENOENT || fd == -ENOTDIR || fd == -ECONNREFUSED || fd == -ECONNRESET)
        return TRUE;
    if (fd == -EACCES)
        return fail_errno(error, EACCES, "only its owner and root may use the store %s",
                          store_path);
    if (fd < 0)
        return fail_errno(error, -fd, "cannot reach the store %s", store_path);

    g_autoptr(Channel) channel = channel_new(fd);
    g_autoptr(GError) cause = NULL;
    Reader welcome = {0};
    if (!channel_expect(channel, FRAME_WELCOME, &welcome, &cause))
        return error_is(cause, ECONNRESET) || fail_with(error, cause);
    if (read_varint(&welcome, G_MAXUINT64) != CHANNEL_VERSION)
        return fail(error, EPROTO, "%s is mounted by another release of sifs; use umount first",
                    store_path);
    client->mount_point = channel_read_string(&welcome);
    client->channel = g_steal_pointer(&channel);
    return TRUE;
}

static gboolean send_call(Channel *channel, const Call *call, gboolean writes, GError **error)
{
    g_autofree char *directory = getcwd(NULL, 0);
    g_autoptr(GByteArray) payload = g_byte_array_new();
    append_blob(payload, slice_of_string(directory ? directory : ""));
    append_blob(payload, slice_of_string(call->command->name));
    channel_append_list(payload, call->operands);
    channel_append_list(payload, call->flags);
    append_varint(payload, writes ? 1 : 0);
    return channel_send(channel, FRAME_CALL, slice_of_array(payload), error);
}

static gboolean send_input(Channel *channel, const Console *console, guint64 wanted, GError **error)
{
    /* The daemon is waiting for us, so it can only have hung up: the next receive will say so. */
    if (!console_await_input(console, channel_fd(channel)))
        return TRUE;
    gsize length = (gsize)MIN(wanted, CHANNEL_PIECE_BYTES);
    g_autofree guint8 *input = g_malloc(length);
    gssize count = console_read(console, input, length, error);
    return count >= 0 && channel_send(channel, FRAME_INPUT, slice_of(input, (gsize)count), error);
}

static gboolean serve_frame(Channel *channel, const Console *console, FrameKind kind,
                            Reader *payload, GError **error)
{
    switch (kind) {
    case FRAME_OUTPUT:
        return console_write(console, payload->rest, error);
    case FRAME_WANT_INPUT:
        return send_input(channel, console, read_varint(payload, G_MAXUINT64), error);
    case FRAME_WARNING: {
        g_autofree char *message = channel_read_string(payload);
        console_warn(console, message);
        return TRUE;
    }
    case FRAME_PROGRESS: {
        Progress progress = progress_bar_progress(console->bar);
        guint64 done = read_varint(payload, G_MAXUINT64);
        progress_update(&progress, done, read_varint(payload, G_MAXUINT64));
        return TRUE;
    }
    default:
        return channel_fail_garbled(error);
    }
}

gboolean client_call(Client *client, const Call *call, gboolean writes, const Console *console,
                     GError **error)
{
    if (!send_call(client->channel, call, writes, error))
        return FALSE;
    for (;;) {
        FrameKind kind = FRAME_RESULT;
        Reader payload = {0};
        if (!channel_receive(client->channel, &kind, &payload, error))
            return FALSE;
        if (kind == FRAME_RESULT)
            return channel_read_result(&payload, error);
        if (!serve_frame(client->channel, console, kind, &payload, error))
            return FALSE;
    }
}
