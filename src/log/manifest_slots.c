/* The two copies of the manifest. One is only overwritten while the other is durable (invariant
 * I2). */
#include "base/checksum.h"
#include "base/error.h"
#include "log/layout.h"
#include "log/manifest.h"

enum {
    SLOTS = 2
};

struct ManifestSlots {
    const Disk *disk;
    char *store_path;
    gboolean read_only;
    DiskFile *files[SLOTS];
    guint newest;            /* the slot that manifest_load chose */
    gboolean names_unsynced; /* a slot may have been created */
};

ManifestSlots *manifest_slots_new(const Disk *disk, const char *store_path, gboolean read_only)
{
    ManifestSlots *slots = g_new0(ManifestSlots, 1);
    slots->disk = disk;
    slots->store_path = g_strdup(store_path);
    slots->read_only = read_only;
    return slots;
}

void manifest_slots_free(ManifestSlots *slots)
{
    for (guint slot = 0; slot < SLOTS; slot++)
        g_clear_pointer(&slots->files[slot], disk_close);
    g_free(slots->store_path);
    g_free(slots);
}

static DiskFile *open_slot(ManifestSlots *slots, guint slot, DiskMode mode, GError **error)
{
    if (!slots->files[slot]) {
        g_autofree char *path =
            g_build_filename(slots->store_path, slot ? LAYOUT_MANIFEST_1 : LAYOUT_MANIFEST_0, NULL);
        slots->files[slot] = disk_open(slots->disk, path, mode, error);
        slots->names_unsynced |= mode == DISK_CREATE;
    }
    return slots->files[slot];
}

/* Leaves `manifest` NULL if the copy is absent or damaged. */
static gboolean load_slot(ManifestSlots *slots, guint slot, Manifest **manifest, GError **error)
{
    g_autoptr(GError) failure = NULL;
    DiskFile *file = open_slot(slots, slot, slots->read_only ? DISK_READ : DISK_WRITE, &failure);
    g_autoptr(GByteArray) bytes = file ? disk_read_all(file, MANIFEST_MAX_LENGTH, &failure) : NULL;
    if (bytes)
        *manifest = manifest_decode(slice_of_array(bytes), disk_path(file), &failure);
    return !failure || error_is(failure, ENOENT) || error_is(failure, ERROR_DAMAGED) ||
           fail_with(error, failure);
}

Manifest *manifest_load(ManifestSlots *slots, gboolean *in_step, GError **error)
{
    g_autoptr(Manifest) first = NULL;
    g_autoptr(Manifest) second = NULL;
    if (!load_slot(slots, 0, &first, error) || !load_slot(slots, 1, &second, error))
        return NULL;
    if (!first && !second) {
        fail(error, ERROR_DAMAGED, "both copies of the manifest in %s are damaged or missing",
             slots->store_path);
        return NULL;
    }
    if (in_step)
        *in_step = first && second && first->stamp == second->stamp;
    slots->newest = !first || (second && second->generation > first->generation);
    return slots->newest ? g_steal_pointer(&second) : g_steal_pointer(&first);
}

static gboolean write_slot(ManifestSlots *slots, guint slot, Slice bytes, GError **error)
{
    DiskFile *file = open_slot(slots, slot, DISK_CREATE, error);
    guint64 size;
    return file && disk_write(file, bytes, 0, error) && disk_size(file, &size, error) &&
           (size == bytes.length || disk_truncate(file, bytes.length, error)) &&
           disk_sync(file, error);
}

static gboolean write_both(ManifestSlots *slots, const Manifest *manifest, guint first,
                           GError **error)
{
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    manifest_encode(manifest, bytes);
    if (!write_slot(slots, first, slice_of_array(bytes), error) ||
        !write_slot(slots, !first, slice_of_array(bytes), error))
        return FALSE;
    if (slots->names_unsynced && !disk_sync_directory(slots->disk, slots->store_path, error))
        return FALSE;
    slots->names_unsynced = FALSE;
    return TRUE;
}

gboolean manifest_save(ManifestSlots *slots, Manifest *manifest, GError **error)
{
    manifest->generation++;
    manifest->stamp = random_id();
    return write_both(slots, manifest, !slots->newest, error);
}

gboolean manifest_make_room(ManifestSlots *slots, const Manifest *manifest, GError **error)
{
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    manifest_encode(manifest, bytes);
    for (guint slot = 0; slot < SLOTS; slot++) {
        DiskFile *file = open_slot(slots, slot, DISK_CREATE, error);
        guint64 size;
        if (!file || !disk_size(file, &size, error))
            return FALSE;
        if (size < bytes->len &&
            !disk_write(file, slice_after(slice_of_array(bytes), size), size, error))
            return FALSE;
    }
    return TRUE;
}

gboolean manifest_settle(ManifestSlots *slots, const Manifest *manifest, GError **error)
{
    /* The newest copy goes first, and gets the bytes that it has, so a crash cannot tear it. */
    slots->names_unsynced = TRUE;
    return write_both(slots, manifest, slots->newest, error);
}
