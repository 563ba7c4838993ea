/* The socket outlives the store's close, and a daemon whose mount has gone stops accepting. So a
 * command that is welcomed knows that the store is mounted, and one that is hung up on knows that
 * it is closed: neither has to guess from a timeout.
 *
 * Every wait on a command's behalf is on its channel, so cutting the channels ends them all. */
#include "cli/server.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/job_streams.h"
#include "log/layout.h"

enum {
    ACCEPT_RETRY_US = 100000
};

struct Server {
    Fs *fs;
    Mount *mount;
    const char *mount_point;
    int store_fd;
    int listener_fd;
    int stop_fd;
    ino_t socket_ino;
    GThread *acceptor;
    GThreadPool *threads;

    GMutex lock; /* over what follows, and each Session's `watching` */
    GCond changed;
    GPtrArray *sessions;
    gboolean stopping;
    gboolean finished;
    const GError *close_failure;
};

typedef struct {
    Channel *channel;
    uid_t user;
    gboolean watching; /* it waits for the store to close, and does not use it */
} Session;

/* Sessions */

static gboolean run_call(Server *server, Session *session, Reader *request, GError **error)
{
    g_autofree char *directory = channel_read_string(request);
    g_autofree char *name = channel_read_string(request);
    const Command *command = command_find(name, NULL);
    if (!command || !command->body)
        return channel_fail_garbled(error);
    g_autoptr(Call) call = call_new(command);
    channel_read_list(request, call->operands);
    channel_read_list(request, call->flags);
    gboolean writes = read_varint(request, 1) == 1;
    if (!reader_finished(request) || !arguments_are_valid(call))
        return channel_fail_garbled(error);

    g_autoptr(GByteArray) output = g_byte_array_new();
    JobStreams streams = {
        .channel = session->channel,
        .directory = directory,
        .mount_point = server->mount_point,
        .user = session->user,
        .output = output,
        .output_limit = CHANNEL_PIECE_BYTES,
    };
    Job job = {.call = call, .fs = server->fs, .mount = server->mount, .streams = &streams};
    gboolean done = job_run(&job, writes, error);
    return job_flush(&streams, done ? error : NULL) && done;
}

static void watch_close(Server *server, Session *session)
{
    g_mutex_lock(&server->lock);
    session->watching = TRUE;
    g_cond_broadcast(&server->changed);
    g_mutex_unlock(&server->lock);

    gboolean unmounted = channel_send(session->channel, FRAME_WATCH, (Slice){0}, NULL) &&
                         channel_expect(session->channel, FRAME_STOP, NULL, NULL);

    g_mutex_lock(&server->lock);
    /* A copy of the mount in another namespace would keep the kernel from ending it. */
    if (unmounted && !server->stopping)
        mount_stop(server->mount);
    while (unmounted && !server->finished)
        g_cond_wait(&server->changed, &server->lock);
    gboolean finished = server->finished;
    g_mutex_unlock(&server->lock);
    if (finished)
        channel_send_result(session->channel, server->close_failure);
}

static void converse(Server *server, Session *session)
{
    g_autoptr(GByteArray) welcome = g_byte_array_new();
    append_varint(welcome, CHANNEL_VERSION);
    append_blob(welcome, slice_of_string(server->mount_point));
    FrameKind kind = FRAME_CALL;
    Reader request = {0};
    if (!channel_send(session->channel, FRAME_WELCOME, slice_of_array(welcome), NULL) ||
        !channel_receive(session->channel, &kind, &request, NULL))
        return;
    if (kind == FRAME_WATCH) {
        watch_close(server, session);
    } else if (kind == FRAME_CALL) {
        g_autoptr(GError) failure = NULL;
        run_call(server, session, &request, &failure);
        channel_send_result(session->channel, failure);
    }
}

static void run_session(void *data, void *server_data)
{
    Server *server = server_data;
    Session *session = data;
    converse(server, session);
    g_mutex_lock(&server->lock);
    g_ptr_array_remove_fast(server->sessions, session);
    g_cond_broadcast(&server->changed);
    g_mutex_unlock(&server->lock);
    channel_free(session->channel);
    g_free(session);
}

/* Accepting */

static gboolean identify(Server *server, int fd, uid_t *user, GError **error)
{
    struct ucred peer = {0};
    socklen_t length = sizeof peer;
    struct stat directory = {0};
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &length) != 0 ||
        fstat(server->store_fd, &directory) != 0)
        return fail_errno(error, errno, "the daemon cannot tell who is asking");
    *user = peer.uid;
    return peer.uid == 0 || peer.uid == directory.st_uid ||
           fail_errno(error, EACCES, "only its owner and root may use the store %s",
                      store_path(fs_store(server->fs)));
}

static void admit(Server *server, int fd)
{
    g_autoptr(Channel) channel = channel_new(fd);
    g_autoptr(GError) refusal = NULL;
    uid_t user = 0;
    if (!identify(server, fd, &user, &refusal)) {
        channel_send_result(channel, refusal);
        return;
    }
    Session *session = g_new(Session, 1);
    *session = (Session){.channel = g_steal_pointer(&channel), .user = user};
    g_mutex_lock(&server->lock);
    g_ptr_array_add(server->sessions, session);
    g_mutex_unlock(&server->lock);
    g_thread_pool_push(server->threads, session, NULL);
}

static void *accept_commands(void *data)
{
    Server *server = data;
    struct pollfd watched[] = {{.fd = server->listener_fd, .events = POLLIN},
                               {.fd = server->stop_fd, .events = POLLIN}};
    for (;;) {
        TEMP_FAILURE_RETRY(poll(watched, G_N_ELEMENTS(watched), -1));
        if (watched[1].revents || !mount_is_connected(server->mount))
            return NULL;
        int fd = accept4(server->listener_fd, NULL, NULL, SOCK_CLOEXEC);
        if (fd >= 0)
            admit(server, fd);
        else
            g_usleep(ACCEPT_RETRY_US); /* out of descriptors, most likely */
    }
}

/* Life cycle */

static gboolean make_socket(Server *server, const char *path)
{
    server->stop_fd = eventfd(0, EFD_CLOEXEC);
    server->store_fd = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (server->stop_fd < 0 || server->store_fd < 0)
        return FALSE;
    /* We hold the store's lock, so a socket that is here is a dead daemon's. */
    unlinkat(server->store_fd, LAYOUT_CONTROL, 0);
    /* Open to all, as the store's owner need not be the daemon's user: identify decides. */
    mode_t mask = umask(S_IXUSR | S_IXGRP | S_IXOTH);
    server->listener_fd = channel_bind(server->store_fd);
    umask(mask);
    struct stat made = {0};
    if (server->listener_fd < 0 ||
        fstatat(server->store_fd, LAYOUT_CONTROL, &made, AT_SYMLINK_NOFOLLOW) != 0)
        return FALSE;
    server->socket_ino = made.st_ino;
    return listen(server->listener_fd, SOMAXCONN) == 0 &&
           fcntl(server->listener_fd, F_SETFL, O_NONBLOCK) == 0;
}

static void remove_socket(const Server *server)
{
    /* The lock is no longer ours, and the name may be a later daemon's by now. */
    struct stat found = {0};
    if (fstatat(server->store_fd, LAYOUT_CONTROL, &found, AT_SYMLINK_NOFOLLOW) == 0 &&
        found.st_ino == server->socket_ino)
        unlinkat(server->store_fd, LAYOUT_CONTROL, 0);
}

static void server_free(Server *server)
{
    const int fds[] = {server->listener_fd, server->store_fd, server->stop_fd};
    for (gsize i = 0; i < G_N_ELEMENTS(fds); i++) {
        if (fds[i] >= 0)
            close(fds[i]);
    }
    g_thread_pool_free(server->threads, FALSE, TRUE);
    g_ptr_array_unref(server->sessions);
    g_cond_clear(&server->changed);
    g_mutex_clear(&server->lock);
    g_free(server);
}

Server *server_new(Fs *fs, GError **error)
{
    Server *server = g_new0(Server, 1);
    server->fs = fs;
    server->listener_fd = -1;
    server->sessions = g_ptr_array_new();
    server->threads = g_thread_pool_new(run_session, server, -1, FALSE, NULL);
    g_mutex_init(&server->lock);
    g_cond_init(&server->changed);
    const char *path = store_path(fs_store(fs));
    if (make_socket(server, path))
        return server;
    fail_errno(error, errno, "cannot make the socket %s/" LAYOUT_CONTROL, path);
    server_free(server);
    return NULL;
}

void server_start(Server *server, Mount *mount, const char *mount_point)
{
    server->mount = mount;
    server->mount_point = mount_point;
    server->acceptor = g_thread_new("sifs-control", accept_commands, server);
}

/* Returns whether there were any. */
static gboolean cut_commands(Server *server)
{
    gboolean any = FALSE;
    for (guint i = 0; i < server->sessions->len; i++) {
        Session *session = server->sessions->pdata[i];
        if (!session->watching) {
            channel_cut(session->channel);
            any = TRUE;
        }
    }
    return any;
}

void server_stop(Server *server)
{
    eventfd_write(server->stop_fd, 1);
    g_thread_join(server->acceptor);
    g_mutex_lock(&server->lock);
    server->stopping = TRUE;
    while (cut_commands(server))
        g_cond_wait(&server->changed, &server->lock);
    g_mutex_unlock(&server->lock);
}

void server_finish(Server *server, const GError *failure)
{
    /* Gone first, so that the store is as it will stay when an unmount returns. */
    remove_socket(server);
    g_mutex_lock(&server->lock);
    server->finished = TRUE;
    server->close_failure = failure;
    /* A watcher that has not sent STOP yet is answered all the same. */
    for (guint i = 0; i < server->sessions->len; i++)
        shutdown(channel_fd(((Session *)server->sessions->pdata[i])->channel), SHUT_RD);
    g_cond_broadcast(&server->changed);
    g_mutex_unlock(&server->lock);
    server_free(server);
}
