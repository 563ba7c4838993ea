/* Open files: when a replacement begins and ends, and when writes are logged. */
#include <fcntl.h>
#include <unistd.h>

#include "base/error.h"
#include "fs/content.h"
#include "fs/txn.h"

enum {
    FILE_DIRTY_BYTES = 1024 * 1024,
    TOTAL_DIRTY_BYTES = 16 * 1024 * 1024,
};

struct FsHandle {
    GList link;
    Inode *inode;
    gboolean may_write;
    gboolean is_replacer;
    gboolean has_written; /* since its last flush */
    atomic_bool is_mapped;
    gint64 replace_until_ms;
};

static FsHandle *handle_new(Inode *inode, gboolean may_write)
{
    Fs *fs = inode->fs;
    FsHandle *handle = g_new(FsHandle, 1);
    *handle = (FsHandle){.link.data = handle, .inode = inode, .may_write = may_write};
    inode_pin(inode);
    g_mutex_lock(&inode->open_lock);
    inode->handles++;
    g_mutex_unlock(&inode->open_lock);
    inode->writers += may_write ? 1 : 0;
    inode_reference(inode, inode->now.place.parent, inode->now.place.name);
    if (may_write)
        nodes_swap_offered(fs->nodes, inode->ino, FALSE);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&fs->handles_lock);
    g_queue_push_tail_link(&fs->handles, &handle->link);
    return handle;
}

static FsHandle *begin_replacement(Inode *inode, gboolean may_write)
{
    FsHandle *handle = handle_new(inode, may_write);
    handle->is_replacer = TRUE;
    handle->replace_until_ms = fs_timer_ms(inode->fs) + inode->fs->options->replace_window_ms;
    inode->replacers = g_slist_prepend(inode->replacers, handle);
    inode->replace_until_ms = handle->replace_until_ms;
    inode->was_written = FALSE;
    inode_defer(inode);
    return handle;
}

/* The handles that remain keep their own windows, so a stream that was emptied is one again. */
static void end_replacement(FsHandle *handle)
{
    Inode *inode = handle->inode;
    inode->replacers = g_slist_remove(inode->replacers, handle);
    if (!inode->replacers)
        return;
    inode->replace_until_ms = ((const FsHandle *)inode->replacers->data)->replace_until_ms;
    if (inode->is_deferred)
        inode_defer(inode);
}

guint64 fs_handle_ino(const FsHandle *handle)
{
    return handle->inode->ino;
}

FsHandle *fs_open_file(Fs *fs, guint64 ino, int flags, GError **error)
{
    gboolean may_write = (flags & O_ACCMODE) != O_RDONLY;
    gboolean truncates = (flags & O_TRUNC) != 0;
    g_autoptr(GatePass) pass = (truncates ? gate_enter_alone : gate_enter_shared)(&fs->gate);
    g_autoptr(Inode) inode = inode_get(fs, ino, error);
    if (!inode || !inode_check_usable(inode, error) ||
        ((may_write || truncates) && !store_check_not_read_only(fs->store, error)))
        return NULL;
    if (!S_ISREG(inode->now.attributes.mode)) {
        fail(error, inode_is_directory(inode) ? EISDIR : EINVAL, "not a regular file");
        return NULL;
    }
    if (!truncates)
        return handle_new(inode, may_write);
    /* The file was there when it was looked up. ESTALE has the kernel look again. */
    if (inode->now.attributes.links && inode_has_expired(inode)) {
        fail(error, ESTALE, "the file has expired");
        return NULL;
    }

    /* Writes in place that are waiting belong to the old file. Without room for them, the
     * replacement goes ahead all the same: it may be what frees some. */
    if (inode->is_deferred && inode->now.attributes.links && !inode_is_held(inode))
        txn_log_inode(inode, NULL);
    content_reset(inode);
    inode_note_write(inode);
    return begin_replacement(inode, may_write);
}

FsHandle *fs_create(Fs *fs, guint64 parent, const char *name, const FsNew *new, FsStat *stat,
                    GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    if (!fs_check_room(fs, 0, error))
        return NULL;
    g_auto(Txn) txn = txn_begin(fs);
    Inode *directory = txn_get_directory_for(&txn, parent, name, error);
    FsNew regular = {S_IFREG | (new->mode &ALLPERMS), new->uid, new->gid, 0, NULL};
    Inode *inode = directory ? txn_new_inode(&txn, directory, &regular, error) : NULL;
    /* All that this can log is the end of an expired file of that name. */
    if (!inode || !txn_commit(&txn, error))
        return NULL;

    inode->now.place = (Place){parent, g_ref_string_new(name), FALSE};
    inode->now.attributes.links = 1;
    inode_note_created(inode);
    directory->now.attributes.mtime = directory->now.attributes.ctime = txn.now;
    if (!directory->damaged)
        inode_defer(directory);
    inode_reference(inode, parent, name);
    inode_stat(inode, stat);
    return begin_replacement(inode, TRUE);
}

FsHandle *fs_create_unnamed(Fs *fs, guint64 parent, const FsNew *new, FsStat *stat, GError **error)
{
    if (S_ISDIR(new->mode)) {
        fail(error, EISDIR, "a directory must have a name");
        return NULL;
    }
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    if (!store_check_not_read_only(fs->store, error))
        return NULL;
    g_auto(Txn) txn = txn_begin(fs);
    Inode *directory = txn_get_directory(&txn, parent, error);
    Inode *inode = directory ? txn_new_inode(&txn, directory, new, error) : NULL;
    if (!inode || !txn_commit(&txn, error))
        return NULL;
    inode_reference(inode, parent, NULL);
    inode_orphan(inode);
    inode_stat(inode, stat);
    return handle_new(inode, TRUE);
}

gssize fs_read(Fs *fs, FsHandle *handle, void *to, gsize length, guint64 offset, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    Inode *inode = handle->inode;
    if (!inode_check_usable(inode, error))
        return -1;
    guint64 size = inode->now.attributes.size;
    length = offset < size ? MIN(length, size - offset) : 0;
    return length == 0 || content_read(inode, to, length, offset, error) ? (gssize)length : -1;
}

void fs_offer_content(Fs *fs, FsHandle *handle, FsContentTaker take, void *data)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    Inode *inode = handle->inode;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&inode->open_lock);
    guint64 size = inode->now.attributes.size;
    guint8 content[FS_CHUNK_SIZE];
    if (size > 0 && size <= sizeof content && inode->handles == 1 && !inode->is_gone &&
        !nodes_swap_offered(fs->nodes, inode->ino, TRUE) &&
        content_read(inode, content, size, 0, NULL))
        take(data, slice_of(content, size));
}

gboolean fs_seek(Fs *fs, FsHandle *handle, int whence, guint64 *offset, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_shared(&fs->gate);
    Inode *inode = handle->inode;
    if (!inode_check_usable(inode, error))
        return FALSE;
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return fail(error, EINVAL, "only data and holes can be sought");
    guint64 size = inode->now.attributes.size;
    guint64 number = *offset / FS_CHUNK_SIZE;
    if (*offset < size && !content_seek(inode, whence == SEEK_DATA, &number, error))
        return FALSE;
    gboolean at_end = number >= chunks_of(size);
    if (*offset >= size || (at_end && whence == SEEK_DATA))
        return fail(error, ENXIO, "the file ends before that");
    *offset = at_end ? size : MAX(*offset, number * FS_CHUNK_SIZE);
    return TRUE;
}

Inode *fs_handle_for_writing(FsHandle *handle, GError **error)
{
    if (!handle->may_write) {
        fail(error, EBADF, "the file is not open for writing");
        return NULL;
    }
    handle->has_written = TRUE;
    return inode_check_usable(handle->inode, error) ? handle->inode : NULL;
}

static gboolean write_out(Inode *inode, GError **error)
{
    if (inode->now.attributes.links && !inode_is_held(inode))
        return txn_log_inode(inode, error);
    return content_spill(inode, error);
}

static Inode *find_dirtiest(Fs *fs)
{
    Inode *dirtiest = NULL;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, fs->deferred);
    for (Inode *inode; g_hash_table_iter_next(&iterator, (void **)&inode, NULL);) {
        if (!dirtiest || inode->dirty_bytes > dirtiest->dirty_bytes)
            dirtiest = inode;
    }
    return dirtiest;
}

/* Comes before a write is taken, so that a failure here refuses the write and loses nothing. */
static gboolean make_memory_room(Inode *inode, GError **error)
{
    Fs *fs = inode->fs;
    if (inode->dirty_bytes >= FILE_DIRTY_BYTES && !write_out(inode, error))
        return FALSE;
    while (fs->dirty_bytes >= TOTAL_DIRTY_BYTES) {
        Inode *dirtiest = find_dirtiest(fs);
        if (!dirtiest || !dirtiest->dirty_bytes)
            break;
        if (!write_out(dirtiest, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean write_piece(Fs *fs, FsHandle *handle, Slice bytes, guint64 offset, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    Inode *inode = fs_handle_for_writing(handle, error);
    if (!inode || !make_memory_room(inode, error) ||
        !fs_check_room(fs, inode->dirty_bytes + bytes.length, error))
        return FALSE;
    gboolean written = content_write(inode, bytes, offset, error);
    if (written) {
        inode->was_written = TRUE;
        inode_note_write(inode);
    }
    if (inode->dirty)
        inode_defer(inode);
    return written;
}

gboolean fs_write(Fs *fs, FsHandle *handle, Slice bytes, guint64 offset, GError **error)
{
    if (offset > FS_MAX_FILE_SIZE || bytes.length > FS_MAX_FILE_SIZE - offset)
        return fail(error, EFBIG, "a file may have at most 2^60 bytes");
    for (gsize done = 0; done < bytes.length; done += FILE_DIRTY_BYTES) {
        Slice piece = slice_of(bytes.data + done, MIN(bytes.length - done, FILE_DIRTY_BYTES));
        if (!write_piece(fs, handle, piece, offset + done, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean owes_log(const Inode *inode)
{
    return inode->is_deferred && inode->now.attributes.links;
}

static gboolean check_nothing_lost(const Inode *inode, GError **error)
{
    return !inode->lost_writes ||
           fail(error, EIO,
                "writes to inode %" G_GUINT64_FORMAT " were lost when a truncate failed",
                inode->ino);
}

/* A shell closes a descriptor between truncating a file and writing to it, and a reader may close
 * one at any time: neither is the moment for the new file. */
gboolean fs_flush(Fs *fs, FsHandle *handle, gboolean *written, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    Inode *inode = handle->inode;
    gboolean logs = inode->was_written && (handle->has_written || handle->is_replacer);
    *written = logs || handle->has_written;
    if ((*written && (!inode_check_usable(inode, error) || !check_nothing_lost(inode, error))) ||
        (logs && owes_log(inode) && !txn_log_inode(inode, error)))
        return FALSE;
    handle->has_written = FALSE;
    return TRUE;
}

gboolean fs_commit(Fs *fs, guint64 ino, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_autoptr(Inode) inode = inode_get(fs, ino, error);
    return inode && check_nothing_lost(inode, error) &&
           (!owes_log(inode) || txn_log_inode(inode, error));
}

static gboolean finish_writing(FsHandle *handle, gboolean *logged, GError **error)
{
    Inode *inode = handle->inode;
    g_autoptr(GatePass) pass = gate_enter_alone(&inode->fs->gate);
    if (handle->is_replacer)
        end_replacement(handle);
    inode->writers -= handle->may_write ? 1 : 0;
    inode->lost_writes = inode->lost_writes && inode->writers;
    if (!owes_log(inode) || inode_is_held(inode))
        return TRUE;
    *logged = txn_log_inode(inode, error);
    /* Another writer will hear of the failure when it closes. */
    if (*logged || inode->writers)
        return *logged;
    inode_revert(inode);
    return FALSE;
}

static gboolean release(Fs *fs, FsHandle *handle, gboolean *logged, GError **error)
{
    Inode *inode = handle->inode;
    guint64 ino = inode->ino;
    g_autoptr(GError) failure = NULL;
    if ((handle->may_write || handle->is_replacer) && !finish_writing(handle, logged, &failure))
        env_report(fs->env, G_LOG_LEVEL_WARNING,
                   "the last changes to inode %" G_GUINT64_FORMAT " could not be logged: %s", ino,
                   failure->message);
    g_mutex_lock(&fs->handles_lock);
    g_queue_unlink(&fs->handles, &handle->link);
    g_mutex_unlock(&fs->handles_lock);
    g_free(handle);
    inode->handles--;
    inode_unpin(inode);
    fs_forget(fs, ino, 1);
    return !failure || fail_with(error, failure);
}

gboolean fs_release(Fs *fs, FsHandle *handle)
{
    gboolean logged = FALSE;
    release(fs, handle, &logged, NULL);
    return logged;
}

gboolean fs_release_all(Fs *fs, GError **error)
{
    gboolean all = TRUE;
    for (gboolean logged; fs->handles.head;)
        all = release(fs, fs->handles.head->data, &logged, all ? error : NULL) && all;
    return all;
}

void fs_handle_note_mapped(FsHandle *handle)
{
    handle->is_mapped = TRUE;
}

static void abandon_replacements(Fs *fs, gboolean only_unflushed)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&fs->handles_lock);
    for (GList *link = fs->handles.head; link; link = link->next) {
        const FsHandle *handle = link->data;
        Inode *inode = handle->inode;
        gboolean is_unflushed = handle->has_written && !handle->is_mapped;
        if (!owes_log(inode) || !inode_is_held(inode) || (only_unflushed && !is_unflushed))
            continue;
        env_report(fs->env, G_LOG_LEVEL_WARNING,
                   "inode %" G_GUINT64_FORMAT " was being replaced, and stays as it was",
                   inode->ino);
        inode_revert(inode);
    }
}

void fs_abandon_replacements(Fs *fs)
{
    abandon_replacements(fs, FALSE);
}

void fs_abandon_unflushed_replacements(Fs *fs)
{
    abandon_replacements(fs, TRUE);
}

void fs_cut_off_handles(Fs *fs)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&fs->handles_lock);
    for (GList *link = fs->handles.head; link; link = link->next) {
        Inode *inode = ((FsHandle *)link->data)->inode;
        inode_bury(inode);
        fs_announce(fs, inode->ino, NULL);
    }
}
