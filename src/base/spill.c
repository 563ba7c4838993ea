#include "base/spill.h"

struct Spill {
    const Disk *disk;
    char *directory;
    gsize memory_bytes;
    gboolean refused;
    DiskFile *file;
    guint64 file_length;
    GString *tail; /* the bytes after the file's */
};

Spill *spill_new(const Disk *disk, const char *directory, gsize memory_bytes)
{
    Spill *spill = g_new0(Spill, 1);
    spill->disk = disk;
    spill->directory = g_strdup(directory);
    spill->memory_bytes = memory_bytes;
    spill->tail = g_string_new(NULL);
    return spill;
}

void spill_free(Spill *spill)
{
    g_clear_pointer(&spill->file, disk_close);
    g_string_free(spill->tail, TRUE);
    g_free(spill->directory);
    g_free(spill);
}

static gboolean move_tail_to_file(Spill *spill)
{
    if (!spill->file)
        spill->file = disk_open(spill->disk, spill->directory, DISK_SCRATCH, NULL);
    Slice tail = slice_of(spill->tail->str, spill->tail->len);
    if (!spill->file || !disk_write_if_room(spill->file, tail, spill->file_length, NULL))
        return FALSE;
    spill->file_length += tail.length;
    g_string_truncate(spill->tail, 0);
    return TRUE;
}

void spill_append(Spill *spill, Slice bytes)
{
    g_string_append_len(spill->tail, (const char *)bytes.data, (gssize)bytes.length);
    if (spill->tail->len >= spill->memory_bytes && !spill->refused)
        spill->refused = !move_tail_to_file(spill);
}

guint64 spill_length(const Spill *spill)
{
    return spill->file_length + spill->tail->len;
}

gboolean spill_read(const Spill *spill, void *to, gsize length, guint64 offset, GError **error)
{
    g_assert(offset + length <= spill_length(spill));
    gsize on_disk = offset < spill->file_length ? MIN(length, spill->file_length - offset) : 0;
    if (on_disk && !disk_read(spill->file, to, on_disk, offset, error))
        return FALSE;
    if (on_disk < length)
        memcpy((guint8 *)to + on_disk, spill->tail->str + (offset + on_disk - spill->file_length),
               length - on_disk);
    return TRUE;
}
