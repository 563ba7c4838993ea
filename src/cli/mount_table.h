/* The sifs mounts that this process sees, and unmounting them. */
#pragma once

#include <glib.h>

typedef struct {
    char *store_path;
    char *mount_point;
    char *root; /* the directory of the store that is shown there: "/", but for a bind mount */
    guint connection; /* its name in /sys/fs/fuse/connections */
} MountEntry;

typedef struct MountTable MountTable;

MountTable *mount_table_read(GError **error);
void mount_table_free(MountTable *table);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(MountTable, mount_table_free)

/* The mount that the resolved `path` is on, or is the top of. NULL if that is not one of sifs. */
const MountEntry *mount_table_holding(const MountTable *table, const char *path);
const MountEntry *mount_table_at(const MountTable *table, const char *path);

/* The next mount of a store after `previous`, which may be NULL. */
const MountEntry *mount_table_next_of(const MountTable *table, const char *store_path,
                                      const MountEntry *previous);

/* Whether its daemon has died. */
gboolean mount_entry_is_dead(const MountEntry *entry);

/* Unmounts, through fusermount3 if need be. EBUSY if it is in use, unless it is dead. */
gboolean mount_entry_unmount(const MountEntry *entry, GError **error);
