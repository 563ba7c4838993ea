/* Requests about open files. Locks and copy_file_range have no handler: the kernel keeps the first
 * itself, and does the second by reading and writing. O_APPEND is left to it too: an open file's
 * size changes only through the kernel, or else its writer hears of a failure. */
#include "base/error.h"
#include "fuse/call.h"

static void describe_handle(struct fuse_file_info *info, FsHandle *handle)
{
    info->fh = (guintptr)handle;
    info->keep_cache = 1;
    info->noflush = (info->flags & O_ACCMODE) == O_RDONLY;
}

static void reply_created(Call *call, FsHandle *handle, struct fuse_file_info *info)
{
    if (call_reply_failure(call))
        return;
    struct fuse_entry_param entry = call_entry(call, &call->stat);
    describe_handle(info, handle);
    call->event.named_ino = entry.ino;
    if (fuse_reply_create(call->request, &entry, info) != 0) {
        fs_release(call->fs, handle);
        fs_forget(call->fs, entry.ino, 1);
    }
    call_end(call);
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_CREATE, parent, name);
    FsNew new = call_new_file(&call, mode);
    FsHandle *handle = fs_create(call.fs, parent, name, &new, &call.stat, &call.failure);
    /* A command has just made the file. This has the kernel look it up, and open that one. */
    if (error_is(call.failure, EEXIST) && !(info->flags & O_EXCL))
        call.failure->code = ESTALE;
    reply_created(&call, handle, info);
}

#if HAVE_LIBFUSE_3_17
static void on_tmpfile(fuse_req_t request, fuse_ino_t parent, mode_t mode,
                       struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_CREATE, parent, NULL);
    FsNew new = call_new_file(&call, S_IFREG | mode);
    FsHandle *handle = fs_create_unnamed(call.fs, parent, &new, &call.stat, &call.failure);
    /* The kernel takes one link off what it is told. */
    call.stat.st.st_nlink = 1;
    reply_created(&call, handle, info);
}
#endif

/* The kernel does this for a write or a truncate, but leaves it undone for O_TRUNC. */
static void drop_privileges(Call *call, fuse_ino_t ino)
{
    if (fuse_req_ctx(call->request)->uid == 0 || !fs_getattr(call->fs, ino, &call->stat, NULL))
        return;
    mode_t mode = call->stat.st.st_mode;
    mode_t dropped = mode & (mode & S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
    if (dropped && fs_setattr(call->fs, ino, FS_SET_MODE,
                              &(struct stat){.st_mode = mode & ~dropped}, NULL, NULL))
        fuse_lowlevel_notify_inval_inode(call->mount->session, ino, -1, 0);
}

/* Puts a small file into the page cache as it is opened, which spares the program a READ. That
 * locks its pages, and a request that held one would be waiting for us. Only an open file has such
 * requests, which is why no other handle may exist, and why this comes before the reply. */
static void preload(void *data, Slice content)
{
    Call *call = data;
    struct fuse_bufvec bytes = FUSE_BUFVEC_INIT(content.length);
    bytes.buf[0].mem = (void *)content.data;
    if (fuse_lowlevel_notify_store(call->mount->session, call->event.ino, 0, &bytes, 0) == 0)
        call->event.bytes = content.length;
}

static void on_open(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_OPEN, ino, NULL);
    FsHandle *handle = fs_open_file(call.fs, ino, info->flags, &call.failure);
    if (call_reply_failure(&call))
        return;
    if (info->flags & O_TRUNC)
        drop_privileges(&call, ino);
    else if ((info->flags & (O_ACCMODE | O_DIRECT)) == O_RDONLY)
        fs_offer_content(call.fs, handle, preload, &call);
    describe_handle(info, handle);
    if (fuse_reply_open(request, info) != 0)
        fs_release(call.fs, handle);
    call_end(&call);
}

static void on_read(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                    struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_READ, ino, NULL);
    g_autofree char *buffer = g_malloc(size);
    gssize count = fs_read(call.fs, handle_of(info), buffer, size, (guint64)offset, &call.failure);
    if (call_reply_failure(&call))
        return;
    call.event.bytes = (guint64)count;
    fuse_reply_buf(request, buffer, (gsize)count);
    call_end(&call);
}

static void on_write(fuse_req_t request, fuse_ino_t ino, const char *bytes, size_t size,
                     off_t offset, struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_WRITE, ino, NULL);
    if (info->writepage)
        fs_handle_note_mapped(handle_of(info));
    fs_write(call.fs, handle_of(info), slice_of(bytes, size), (guint64)offset, &call.failure);
    if (call_reply_failure(&call))
        return;
    call.event.bytes = size;
    fuse_reply_write(request, size);
    call_end(&call);
}

static void on_flush(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_FLUSH, ino, NULL);
    gboolean written = FALSE;
    fs_flush(call.fs, handle_of(info), &written, &call.failure);
    (written ? call_reply_changed : call_reply)(&call, REPLY_STATUS);
}

static void on_release(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_RELEASE, ino, NULL);
    gboolean logged = fs_release(call.fs, handle_of(info));
    (logged ? call_reply_changed : call_reply)(&call, REPLY_STATUS);
}

static void on_fsync(fuse_req_t request, fuse_ino_t ino, int data_only, struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_FSYNC, ino, NULL);
    fs_commit(call.fs, ino, &call.failure);
    call_reply_synced(&call, REPLY_STATUS);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t ino, int mode, off_t offset, off_t length,
                         struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_FALLOCATE, ino, NULL);
    fs_allocate(call.fs, handle_of(info), mode, (guint64)offset, (guint64)length, &call.failure);
    call_reply(&call, REPLY_STATUS);
}

static void on_lseek(fuse_req_t request, fuse_ino_t ino, off_t from, int whence,
                     struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_LSEEK, ino, NULL);
    guint64 offset = (guint64)from;
    fs_seek(call.fs, handle_of(info), whence, &offset, &call.failure);
    if (call_reply_failure(&call))
        return;
    fuse_reply_lseek(request, (off_t)offset);
    call_end(&call);
}

void file_handlers_install(struct fuse_lowlevel_ops *handlers)
{
    handlers->create = on_create;
#if HAVE_LIBFUSE_3_17
    handlers->tmpfile = on_tmpfile;
#endif
    handlers->open = on_open;
    handlers->read = on_read;
    handlers->write = on_write;
    handlers->flush = on_flush;
    handlers->release = on_release;
    handlers->fsync = on_fsync;
    handlers->fsyncdir = on_fsync;
    handlers->fallocate = on_fallocate;
    handlers->lseek = on_lseek;
}
