/* The conversation between a command and a daemon, over the socket STORE/control.
 *
 * A frame is a kind (1 byte), a length (4 bytes) and that many bytes. The daemon speaks first:
 * WELCOME, or a RESULT that refuses the user. A daemon that is starting or stopping says nothing,
 * and hangs up once it has closed the store. After WELCOME the command sends one of:
 *
 *   CALL     The daemon runs the body, sending OUTPUT, WARNING, PROGRESS and WANT_INPUT, each of
 *            the last answered by one INPUT. It ends with RESULT.
 *   WATCH    The daemon answers WATCH. The command unmounts, and sends STOP. The daemon sends
 *            the RESULT of closing the store. */
#pragma once

#include "base/bytes.h"

enum {
    CHANNEL_VERSION = 1,
    CHANNEL_PIECE_BYTES = 256 * 1024
};

/* Programs of different releases may meet: these numbers stay. */
typedef enum {
    FRAME_WELCOME = 1,    /* varint version, string mount point */
    FRAME_RESULT = 2,     /* nothing for success; else varint code, string message */
    FRAME_CALL = 3,       /* strings: directory, command; lists: operands, flags; varint writes */
    FRAME_OUTPUT = 4,     /* bytes */
    FRAME_WARNING = 5,    /* string */
    FRAME_PROGRESS = 6,   /* varints: done, total */
    FRAME_WANT_INPUT = 7, /* varint: at most this many bytes */
    FRAME_INPUT = 8,      /* bytes; none at the end of the input */
    FRAME_WATCH = 9,
    FRAME_STOP = 10,
} FrameKind;

/* One end of a connection. One thread at a time may use it, but any may call channel_cut. */
typedef struct Channel Channel;

/* Takes over a connected socket. */
Channel *channel_new(int fd);
void channel_free(Channel *channel);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Channel, channel_free)

int channel_fd(const Channel *channel);

/* Makes every call at both ends fail from now on, those that are waiting included. */
void channel_cut(Channel *channel);

/* These fail with ECONNRESET once the other end has gone. */
gboolean channel_send(Channel *channel, FrameKind kind, Slice payload, GError **error);

/* `payload` is valid until the next call. */
gboolean channel_receive(Channel *channel, FrameKind *kind, Reader *payload, GError **error);

/* Receives a frame of `kind`. A RESULT with a failure gives that failure. `payload` may be NULL. */
gboolean channel_expect(Channel *channel, FrameKind kind, Reader *payload, GError **error);

/* Sleeps for `ms`, and fails as soon as the other end hangs up. */
gboolean channel_pause(Channel *channel, gint64 ms, GError **error);

/* `failure` is NULL for success. */
void channel_send_result(Channel *channel, const GError *failure);
gboolean channel_read_result(Reader *payload, GError **error);

/* A string is a blob; a list is a varint count and then strings. */
void channel_append_list(GByteArray *to, const GPtrArray *strings);
char *channel_read_string(Reader *payload);
void channel_read_list(Reader *payload, GPtrArray *strings);

/* Sets EPROTO, for a frame that makes no sense. Returns FALSE. */
gboolean channel_fail_garbled(GError **error);

/* A stream socket that is connected, or bound, to the control socket of the store whose directory
 * is open as `store_fd`, however long its path. Returns -1 and sets errno on failure. */
int channel_connect(int store_fd);
int channel_bind(int store_fd);
