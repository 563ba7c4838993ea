/* Requests about extended attributes. */
#include "base/error.h"
#include "fuse/call.h"

/* A `size` of 0 asks how long the answer is. */
static void reply_bytes(Call *call, const GByteArray *bytes, size_t size)
{
    if (!call->failure && size && bytes->len > size)
        fail(&call->failure, ERANGE, "the buffer is too small");
    if (call_reply_failure(call))
        return;
    if (size)
        fuse_reply_buf(call->request, (const char *)bytes->data, bytes->len);
    else
        fuse_reply_xattr(call->request, bytes->len);
    call_end(call);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t ino, const char *name, size_t size)
{
    Call call = call_begin(request, OPERATION_GETXATTR, ino, NULL);
    g_autoptr(GByteArray) value = g_byte_array_new();
    fs_get_xattr(call.fs, ino, name, value, &call.failure);
    /* sifs labels nothing. Unless it hears that, `ls -l` asks again for every file. */
    if (error_is(call.failure, ENODATA) && g_str_equal(name, "security.selinux"))
        call.failure->code = EOPNOTSUPP;
    reply_bytes(&call, value, size);
}

/* The kernel guards their values, but leaves their names to the filesystem. */
static void hide_trusted(GByteArray *names)
{
    for (guint at = 0; at < names->len;) {
        const char *name = (const char *)names->data + at;
        guint size = (guint)strlen(name) + 1;
        if (g_str_has_prefix(name, "trusted."))
            g_byte_array_remove_range(names, at, size);
        else
            at += size;
    }
}

static void on_listxattr(fuse_req_t request, fuse_ino_t ino, size_t size)
{
    Call call = call_begin(request, OPERATION_LISTXATTR, ino, NULL);
    g_autoptr(GByteArray) names = g_byte_array_new();
    fs_list_xattrs(call.fs, ino, names, &call.failure);
    if (fuse_req_ctx(request)->uid != 0)
        hide_trusted(names);
    reply_bytes(&call, names, size);
}

static void on_setxattr(fuse_req_t request, fuse_ino_t ino, const char *name, const char *value,
                        size_t size, int flags)
{
    Call call = call_begin(request, OPERATION_SETXATTR, ino, NULL);
    fs_set_xattr(call.fs, ino, name, slice_of(value, size), flags, &call.failure);
    call_reply_changed(&call, REPLY_STATUS);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t ino, const char *name)
{
    Call call = call_begin(request, OPERATION_REMOVEXATTR, ino, NULL);
    fs_remove_xattr(call.fs, ino, name, &call.failure);
    call_reply_changed(&call, REPLY_STATUS);
}

void xattr_handlers_install(struct fuse_lowlevel_ops *handlers)
{
    handlers->getxattr = on_getxattr;
    handlers->listxattr = on_listxattr;
    handlers->setxattr = on_setxattr;
    handlers->removexattr = on_removexattr;
}
