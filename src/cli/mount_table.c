#include "cli/mount_table.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/statfs.h>
#include <unistd.h>

#include "base/error.h"
#include "cli/channel.h"
#include "cli/paths.h"

enum {
    DYING_TRIES = 100,
    DYING_PAUSE_US = 50000
};

/* Every mount is kept, since one of another type may cover ours. Theirs have no store_path. */
struct MountTable {
    GArray *entries;
};

static void clear_entry(void *data)
{
    MountEntry *entry = data;
    g_free(entry->store_path);
    g_free(entry->mount_point);
    g_free(entry->root);
}

/* proc(5): "id parent device root mount-point options [tag...] - type source options". */
static void add_line(MountTable *table, const char *line)
{
    enum {
        DEVICE = 2,
        ROOT = 3,
        MOUNT_POINT = 4,
        FIRST_TAG = 6
    };
    g_auto(GStrv) fields = g_strsplit(line, " ", 0);
    guint count = g_strv_length(fields);
    guint dash = FIRST_TAG;
    while (dash < count && !g_str_equal(fields[dash], "-"))
        dash++;
    if (dash + 2 >= count)
        return;
    gboolean ours = g_str_equal(fields[dash + 1], "fuse.sifs");
    const char *colon = strchr(fields[DEVICE], ':');
    MountEntry entry = {
        .store_path = ours ? g_strcompress(fields[dash + 2]) : NULL,
        .mount_point = g_strcompress(fields[MOUNT_POINT]),
        .root = g_strcompress(fields[ROOT]),
        .connection = colon ? (guint)g_ascii_strtoull(colon + 1, NULL, 10) : 0,
    };
    g_array_append_val(table->entries, entry);
}

MountTable *mount_table_read(GError **error)
{
    g_autofree char *text = NULL;
    if (!g_file_get_contents("/proc/self/mountinfo", &text, NULL, NULL)) {
        fail(error, ENOENT, "cannot read /proc/self/mountinfo; is /proc mounted?");
        return NULL;
    }
    MountTable *table = g_new(MountTable, 1);
    table->entries = g_array_new(FALSE, FALSE, sizeof(MountEntry));
    g_array_set_clear_func(table->entries, clear_entry);
    g_auto(GStrv) lines = g_strsplit(text, "\n", 0);
    for (char **line = lines; *line; line++)
        add_line(table, *line);
    return table;
}

void mount_table_free(MountTable *table)
{
    g_array_unref(table->entries);
    g_free(table);
}

const MountEntry *mount_table_holding(const MountTable *table, const char *path)
{
    const MountEntry *deepest = NULL;
    for (guint i = 0; i < table->entries->len; i++) {
        const MountEntry *entry = &g_array_index(table->entries, MountEntry, i);
        if (path_below(path, entry->mount_point) &&
            (!deepest || path_below(entry->mount_point, deepest->mount_point)))
            deepest = entry;
    }
    return deepest && deepest->store_path ? deepest : NULL;
}

const MountEntry *mount_table_at(const MountTable *table, const char *path)
{
    const MountEntry *entry = mount_table_holding(table, path);
    return entry && g_str_equal(entry->mount_point, path) ? entry : NULL;
}

const MountEntry *mount_table_next_of(const MountTable *table, const char *store_path,
                                      const MountEntry *previous)
{
    const MountEntry *first = &g_array_index(table->entries, MountEntry, 0);
    const MountEntry *end = first + table->entries->len;
    for (const MountEntry *entry = previous ? previous + 1 : first; entry < end; entry++) {
        if (g_strcmp0(entry->store_path, store_path) == 0)
            return entry;
    }
    return NULL;
}

/* 0 if it cannot be told. */
static pid_t find_daemon(const MountEntry *entry)
{
    int store_fd = open(entry->store_path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (store_fd < 0)
        return 0;
    int fd = channel_connect(store_fd);
    close(store_fd);
    if (fd < 0)
        return 0;
    struct ucred peer = {0};
    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer});
    close(fd);
    return peer.pid;
}

/* A daemon that is killed during a notification may never finish dying. In the kernel that thread
 * waits for a lock, whose holder waits for a reply, which fails only when the last thread has gone.
 * Until the connection is aborted, the mount hangs and the store stays locked. */
static gboolean daemon_is_stuck(const MountEntry *entry)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/status", (int)find_daemon(entry));
    g_autofree char *status = NULL;
    return g_file_get_contents(path, &status, NULL, NULL) && strstr(status, "\nState:\tZ");
}

static gboolean abort_connection(const MountEntry *entry, GError **error)
{
    g_autofree char *path = g_strdup_printf("/sys/fs/fuse/connections/%u/abort", entry->connection);
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    gboolean aborted = fd >= 0 && write(fd, "1", 1) == 1;
    if (fd >= 0)
        close(fd);
    /* One that has only just been killed looks the same for a moment. */
    for (guint tries = 0; !aborted && daemon_is_stuck(entry); tries++) {
        if (tries == DYING_TRIES)
            return fail(error, EPERM,
                        "the daemon of %s is dead but stuck; root can free it with 'umount -f'",
                        entry->mount_point);
        g_usleep(DYING_PAUSE_US);
    }
    return TRUE;
}

gboolean mount_entry_is_dead(const MountEntry *entry)
{
    if (daemon_is_stuck(entry))
        return TRUE;
    /* Not stat, which the kernel may answer from its cache. */
    struct statfs unused;
    return statfs(entry->mount_point, &unused) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

static gboolean fail_busy(const MountEntry *entry, GError **error)
{
    return fail(error, EBUSY,
                "%s is busy: a program has a file open or its working directory there "
                "('fuser -vm' shows which)",
                entry->mount_point);
}

static gboolean run_fusermount(const MountEntry *entry, gboolean lazily, GError **error)
{
    const char *words[] = {"fusermount3", lazily ? "-uz" : "-u", "--", entry->mount_point, NULL};
    g_auto(GStrv) environment = g_environ_setenv(g_get_environ(), "LC_ALL", "C", TRUE);
    g_autofree char *complaint = NULL;
    g_autoptr(GError) cause = NULL;
    int status = 0;
    if (!g_spawn_sync("/", (char **)words, environment, G_SPAWN_SEARCH_PATH, NULL, NULL, NULL,
                      &complaint, &status, &cause))
        return fail(error, ENOENT, "cannot unmount %s: %s", entry->mount_point, cause->message);
    if (status == 0)
        return TRUE;
    if (strstr(complaint, g_strerror(EBUSY)))
        return fail_busy(entry, error);
    return fail(error, EPERM, "cannot unmount %s: %s", entry->mount_point, g_strchomp(complaint));
}

gboolean mount_entry_unmount(const MountEntry *entry, GError **error)
{
    gboolean stuck = daemon_is_stuck(entry);
    gboolean dead = stuck || mount_entry_is_dead(entry);
    int flags = UMOUNT_NOFOLLOW | (dead ? MNT_DETACH : 0) | (stuck ? MNT_FORCE : 0);
    if (umount2(entry->mount_point, flags) == 0)
        return TRUE;
    if (errno == EPERM)
        return (!stuck || abort_connection(entry, error)) && run_fusermount(entry, dead, error);
    if (errno == EBUSY)
        return fail_busy(entry, error);
    return fail_errno(error, errno, "cannot unmount %s", entry->mount_point);
}
