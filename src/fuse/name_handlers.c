/* Requests about names and attributes. */
#include <stdio.h>

#include "fuse/call.h"

enum {
    STATFS_BLOCK_BYTES = 4096,
    TINY_FILE_BYTES = 128
};

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    Call call = call_begin(request, OPERATION_LOOKUP, parent, name);
    fs_lookup(call.fs, parent, name, &call.stat, &call.failure);
    call_reply(&call, REPLY_ENTRY);
}

static void on_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
    const Mount *mount = fuse_req_userdata(request);
    for (size_t i = 0; i < count; i++) {
        activity_forget(mount->activity, forgets[i].ino);
        fs_forget(mount->fs, forgets[i].ino, forgets[i].nlookup);
    }
    fuse_reply_none(request);
}

static void on_forget(fuse_req_t request, fuse_ino_t ino, uint64_t references)
{
    on_forget_multi(request, 1, &(struct fuse_forget_data){ino, references});
}

static void on_getattr(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_GETATTR, ino, NULL);
    fs_getattr(call.fs, ino, &call.stat, &call.failure);
    call_reply(&call, REPLY_ATTRIBUTES);
}

static void on_setattr(fuse_req_t request, fuse_ino_t ino, struct stat *to, int given,
                       struct fuse_file_info *info)
{
    Call call = call_begin(request, OPERATION_SETATTR, ino, NULL);
    if (given & FUSE_SET_ATTR_ATIME_NOW)
        to->st_atim.tv_nsec = UTIME_NOW;
    if (given & FUSE_SET_ATTR_MTIME_NOW)
        to->st_mtim.tv_nsec = UTIME_NOW;
    int set = (given & FUSE_SET_ATTR_MODE ? FS_SET_MODE : 0) |
              (given & FUSE_SET_ATTR_UID ? FS_SET_UID : 0) |
              (given & FUSE_SET_ATTR_GID ? FS_SET_GID : 0) |
              (given & FUSE_SET_ATTR_SIZE ? FS_SET_SIZE : 0) |
              (given & FUSE_SET_ATTR_ATIME ? FS_SET_ATIME : 0) |
              (given & FUSE_SET_ATTR_MTIME ? FS_SET_MTIME : 0);
    fs_setattr(call.fs, ino, (FsSet)set, to, &call.stat, &call.failure);
    call_reply_changed(&call, REPLY_ATTRIBUTES);
}

static void on_readlink(fuse_req_t request, fuse_ino_t ino)
{
    Call call = call_begin(request, OPERATION_READLINK, ino, NULL);
    g_autofree char *target = fs_readlink(call.fs, ino, &call.failure);
    if (call_reply_failure(&call))
        return;
    fuse_reply_readlink(request, target);
    call_end(&call);
}

static void make(Call *call, mode_t mode, dev_t rdev, const char *target)
{
    FsNew new = call_new_file(call, mode);
    new.rdev = rdev;
    new.target = target;
    fs_make(call->fs, call->event.ino, call->event.name, &new, &call->stat, &call->failure);
    call_reply_changed(call, REPLY_ENTRY);
}

static void on_mknod(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                     dev_t rdev)
{
    Call call = call_begin(request, OPERATION_MKNOD, parent, name);
    make(&call, mode, rdev, NULL);
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
    Call call = call_begin(request, OPERATION_MKDIR, parent, name);
    make(&call, S_IFDIR | mode, 0, NULL);
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t parent, const char *name)
{
    Call call = call_begin(request, OPERATION_SYMLINK, parent, name);
    make(&call, S_IFLNK | ACCESSPERMS, 0, target);
}

static void on_link(fuse_req_t request, fuse_ino_t ino, fuse_ino_t parent, const char *name)
{
    Call call = call_begin(request, OPERATION_LINK, parent, name);
    fs_link(call.fs, ino, parent, name, &call.stat, &call.failure);
    call_reply_changed(&call, REPLY_ENTRY);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    Call call = call_begin(request, OPERATION_UNLINK, parent, name);
    fs_unlink(call.fs, parent, name, &call.failure);
    call_reply_changed(&call, REPLY_STATUS);
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    Call call = call_begin(request, OPERATION_RMDIR, parent, name);
    fs_rmdir(call.fs, parent, name, &call.failure);
    call_reply_changed(&call, REPLY_STATUS);
}

static void on_rename(fuse_req_t request, fuse_ino_t parent, const char *name,
                      fuse_ino_t new_parent, const char *new_name, unsigned int flags)
{
    Call call = call_begin(request, OPERATION_RENAME, parent, name);
    call.event.new_parent = new_parent;
    call.event.new_name = new_name;
    if (fs_rename(call.fs, parent, name, new_parent, new_name, flags, &call.failure)) {
        notifier_follow_rename(call.mount->notifier, parent, name, new_parent, new_name);
        if (flags == RENAME_EXCHANGE)
            notifier_follow_rename(call.mount->notifier, new_parent, new_name, parent, name);
    }
    call_reply_changed(&call, REPLY_STATUS);
}

/* There is no table of inodes to run out of, so the free ones are what would fit. */
static void on_statfs(fuse_req_t request, fuse_ino_t ino)
{
    Call call = call_begin(request, OPERATION_STATFS, ino, NULL);
    DiskSpace space = {0};
    FsStats stats = {0};
    if (store_space(fs_store(call.fs), &space, &call.failure))
        fs_stats(call.fs, &stats, &call.failure);
    if (call_reply_failure(&call))
        return;
    guint64 free_files = space.free_bytes / TINY_FILE_BYTES;
    struct statvfs report = {
        .f_bsize = STATFS_BLOCK_BYTES,
        .f_frsize = STATFS_BLOCK_BYTES,
        .f_blocks = space.total_bytes / STATFS_BLOCK_BYTES,
        .f_bfree = space.free_bytes / STATFS_BLOCK_BYTES,
        .f_bavail = space.free_bytes / STATFS_BLOCK_BYTES,
        .f_files = 1 + stats.files + stats.directories + free_files,
        .f_ffree = free_files,
        .f_namemax = FS_NAME_MAX,
    };
    fuse_reply_statfs(request, &report);
    call_end(&call);
}

void name_handlers_install(struct fuse_lowlevel_ops *handlers)
{
    handlers->lookup = on_lookup;
    handlers->forget = on_forget;
    handlers->forget_multi = on_forget_multi;
    handlers->getattr = on_getattr;
    handlers->setattr = on_setattr;
    handlers->readlink = on_readlink;
    handlers->mknod = on_mknod;
    handlers->mkdir = on_mkdir;
    handlers->symlink = on_symlink;
    handlers->link = on_link;
    handlers->unlink = on_unlink;
    handlers->rmdir = on_rmdir;
    handlers->rename = on_rename;
    handlers->statfs = on_statfs;
}
