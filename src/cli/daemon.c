/* The order matters. The store opens before the mount appears, so a store that cannot be opened
 * mounts nothing. Commands are stopped before the mount goes, the mount before the store closes,
 * and only then is `sifs unmount` answered. */
#include "cli/daemon.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/statfs.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "base/text.h"
#include "cli/channel.h"
#include "cli/console.h"
#include "cli/paths.h"
#include "cli/server.h"
#include "cli/stop_signals.h"
#include "cli/target.h"

typedef struct {
    const DaemonConfig *config;
    StoreConfig store_config;
    Channel *parent;             /* who waits to hear how the start went; NULL in the foreground */
    GLogLevelFlags shown_levels; /* those that go to standard error too */
} Daemon;

static const GLogLevelFlags ERROR_LEVELS = G_LOG_LEVEL_ERROR | G_LOG_LEVEL_CRITICAL;

static void write_syslog(const Daemon *daemon, GLogLevelFlags level, const char *message)
{
    int priority = level & ERROR_LEVELS          ? LOG_ERR
                   : level & G_LOG_LEVEL_WARNING ? LOG_WARNING
                                                 : LOG_INFO;
    g_autofree char *line = g_strconcat(daemon->config->store_path, ": ", message, NULL);
    g_autofree char *escaped = text_escape_message(line);
    syslog(priority, "%s", escaped);
}

static void report(void *data, GLogLevelFlags level, const char *message)
{
    const Daemon *daemon = data;
    write_syslog(daemon, level, message);
    if (level & daemon->shown_levels)
        console_complain("%s", message);
}

/* Leaves the terminal, and lets the parent return. */
static void detach(Daemon *daemon)
{
    setsid();
    int nowhere = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (nowhere >= 0) {
        for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
            dup2(nowhere, fd);
        close(nowhere);
    }
    channel_send_result(daemon->parent, NULL);
    g_clear_pointer(&daemon->parent, channel_free);
}

static gboolean serve(Daemon *daemon, Mount *mount, Server *server, GError **error)
{
    const char *mount_point = daemon->config->mount_point;
    if (server)
        server_start(server, mount, mount_point);
    if (daemon->parent)
        detach(daemon);
    g_autofree char *mounted = g_strconcat("mounted at ", mount_point, NULL);
    write_syslog(daemon, G_LOG_LEVEL_INFO, mounted);
    gboolean served = mount_serve(mount, error);
    if (server)
        server_stop(server);
    return served;
}

static gboolean is_empty(Fs *fs)
{
    FsStats stats;
    return fs_stats(fs, &stats, NULL) && stats.files == 0 && stats.directories == 0;
}

/* Puts back what was there before a new store was made: nothing, or the empty `directory`. */
static void undo_creation(const Daemon *daemon, const struct stat *directory)
{
    const char *path = daemon->config->store_path;
    if (!store_destroy(path, &daemon->store_config, NULL) || !S_ISDIR(directory->st_mode))
        return;
    /* It is still there if it is the root of a filesystem. */
    mkdir(path, S_IRWXU);
    int fd = open(path, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return;
    if (fchown(fd, directory->st_uid, directory->st_gid) == 0)
        fchmod(fd, directory->st_mode & ALLPERMS);
    close(fd);
}

static gboolean open_and_serve(Daemon *daemon, StopSignals *signals, GError **error)
{
    const DaemonConfig *config = daemon->config;
    struct stat before = {0};
    gboolean is_new = stat(config->store_path, &before) != 0 || !path_is_store(config->store_path);
    Fs *fs = target_open_unmounted(config->store_path, &daemon->store_config, error);
    if (!fs)
        return FALSE;

    /* A store on read-only media, or on a disk with no inode left, is still worth mounting. */
    g_autoptr(GError) no_socket = NULL;
    Server *server = server_new(fs, &no_socket);
    g_autoptr(GError) failure = NULL;
    Mount *mount =
        stop_signals_mount(signals, fs, config->store_path, config->mount_point, &failure);
    gboolean was_mounted = mount != NULL;
    if (mount) {
        if (!server)
            env_report(&daemon->store_config.env, G_LOG_LEVEL_WARNING,
                       "%s; commands cannot reach the store while it is mounted",
                       no_socket->message);
        serve(daemon, mount, server, &failure);
        stop_signals_unmount(signals);
    }
    /* Another process may have made the store, and used it, since we looked. */
    gboolean undo = !was_mounted && is_new && is_empty(fs);
    fs_close(fs, failure ? NULL : &failure);
    if (was_mounted)
        write_syslog(daemon, failure ? G_LOG_LEVEL_CRITICAL : G_LOG_LEVEL_INFO,
                     failure ? failure->message : "unmounted and closed");
    if (server)
        server_finish(server, failure);
    if (undo)
        undo_creation(daemon, &before);
    return !failure || fail_with(error, failure);
}

static gboolean run(Daemon *daemon, GError **error)
{
    if (chdir("/") != 0)
        return fail_errno(error, errno, "cannot change to the root directory");
    /* open_files_limit may ask for more than the usual soft limit. */
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});

    openlog("sifs", LOG_PID, LOG_DAEMON);
    /* The journal would show each line twice. */
    if (!g_log_writer_is_journald(STDERR_FILENO))
        daemon->shown_levels =
            daemon->parent ? ERROR_LEVELS | G_LOG_LEVEL_WARNING : G_LOG_LEVEL_MASK;
    daemon->store_config = target_store_config(daemon->config->options);
    daemon->store_config.create = !daemon->config->options->read_only;
    daemon->store_config.env.report = report;
    daemon->store_config.env.data = daemon;

    g_autoptr(StopSignals) signals = stop_signals_new();
    return open_and_serve(daemon, signals, error);
}

gboolean daemon_run(const DaemonConfig *config, GError **error)
{
    return run(&(Daemon){.config = config}, error);
}

static int run_child(const DaemonConfig *config, int parent_fd)
{
    /* A pipe or a lock that the caller left open must not be held for the life of the mount. */
    int first_fd = STDERR_FILENO + 1;
    dup3(parent_fd, first_fd, O_CLOEXEC);
    closefrom(first_fd + 1);
    Daemon daemon = {.config = config, .parent = channel_new(first_fd)};
    g_autoptr(GError) failure = NULL;
    run(&daemon, &failure);
    if (daemon.parent) {
        channel_send_result(daemon.parent, failure);
        channel_free(daemon.parent);
    }
    return failure ? EXIT_FAILURE : EXIT_SUCCESS;
}

gboolean daemon_start(const DaemonConfig *config, GError **error)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return fail_errno(error, errno, "cannot start the daemon");
    g_autoptr(Channel) child = channel_new(ends[0]);
    pid_t pid = fork();
    if (pid == 0)
        exit(run_child(config, ends[1]));
    int cause = errno;
    close(ends[1]);
    if (pid < 0)
        return fail_errno(error, cause, "cannot start the daemon");
    if (!channel_expect(child, FRAME_RESULT, NULL, error)) {
        waitpid(pid, NULL, 0);
        return FALSE;
    }
    /* This returns once the daemon answers requests. */
    struct statfs unused;
    return statfs(config->mount_point, &unused) == 0 ||
           fail_errno(error, errno, "%s was mounted, but does not answer", config->mount_point);
}
