/* sifs unmount: umount, and then the wait for the store to close that umount leaves out. */
#include "cli/client.h"
#include "cli/mount_table.h"
#include "cli/paths.h"
#include "cli/target.h"

/* `path` is a mount point, or a store. */
static const MountEntry *find_mount(const MountTable *table, const char *path, GError **error)
{
    const MountEntry *entry = mount_table_at(table, path);
    const MountEntry *of_store = mount_table_next_of(table, path, NULL);
    if (entry || (of_store && of_store == mount_table_at(table, of_store->mount_point)))
        return entry ? entry : of_store;
    const MountEntry *holder = mount_table_holding(table, path);
    if (holder)
        fail(error, EINVAL, "%s is not a mount point; it is inside %s", path, holder->mount_point);
    else
        fail(error, EINVAL, "%s is not mounted by sifs", path);
    return NULL;
}

static gboolean check_only_mount(const MountTable *table, const MountEntry *entry, GError **error)
{
    const MountEntry *other = NULL;
    while ((other = mount_table_next_of(table, entry->store_path, other))) {
        if (!g_str_equal(other->mount_point, entry->mount_point) && !mount_entry_is_dead(other))
            return fail(error, EBUSY, "the store is also mounted at %s; umount that first",
                        other->mount_point);
    }
    return TRUE;
}

/* For a daemon that has no socket: all that can be seen of it is its lock. */
static gboolean await_lock(const char *store_path, GError **error)
{
    g_auto(Options) options;
    options_init(&options);
    options.read_only = TRUE;
    StoreConfig config = target_store_config(&options);
    Fs *fs = target_open_unmounted(store_path, &config, error);
    return fs && fs_close(fs, error);
}

static gboolean unmount_live(const MountEntry *entry, GError **error)
{
    g_auto(Client) client = {0};
    if (!client_connect(&client, entry->store_path, error))
        return FALSE;
    if (!client.channel)
        return mount_entry_unmount(entry, error) && await_lock(entry->store_path, error);
    if (!channel_send(client.channel, FRAME_WATCH, (Slice){0}, error) ||
        !channel_expect(client.channel, FRAME_WATCH, NULL, error) ||
        !mount_entry_unmount(entry, error))
        return FALSE;
    /* This fails if the daemon has answered already. */
    channel_send(client.channel, FRAME_STOP, (Slice){0}, NULL);
    if (channel_expect(client.channel, FRAME_RESULT, NULL, error))
        return TRUE;
    g_prefix_error(error,
                   "%s is unmounted, but its store did not close cleanly: ", entry->mount_point);
    return FALSE;
}

static gboolean run_unmount(const Call *call, GError **error)
{
    g_autofree char *path = path_resolve(call_operand(call, 0), error);
    g_autoptr(MountTable) table = path ? mount_table_read(error) : NULL;
    const MountEntry *entry = table ? find_mount(table, path, error) : NULL;
    if (!entry)
        return FALSE;
    if (!mount_entry_is_dead(entry))
        return check_only_mount(table, entry, error) && unmount_live(entry, error);
    if (!mount_entry_unmount(entry, error))
        return FALSE;
    console_complain("the daemon of %s had died; the store recovers when it is next opened",
                     entry->mount_point);
    return TRUE;
}

const Command command_unmount = {
    .name = "unmount",
    .operands = "DIR",
    .summary = "Unmount, and wait for the store to close",
    .description = "Returns once the store is synced and closed, and fails if that did.",
    .example = "sifs unmount ~/thumbnails",
    .run = run_unmount,
};
