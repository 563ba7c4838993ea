/* The cost of FUSE alone: a filesystem in RAM with just enough calls for smallfiles.c. It stores
 * nothing and frees nothing, so it is a speed limit, and no model to follow.
 *
 *     [FLOOR=word,word] floorfs MOUNT_POINT
 *
 * With no words it is "the floor". The words are writeback (the kernel's writeback cache), noopen
 * (no OPEN or RELEASE requests), spin (poll /dev/fuse for 50 us before sleeping) and foreground. */
#define FUSE_USE_VERSION 312

#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <glib.h>
#include <poll.h>

#define FOREVER_S 86400.0
#define SPIN_US 50

/* Its address is its inode number. */
typedef struct {
    struct stat status;
    GByteArray *data;
    GHashTable *children;
    GList *cursor; /* of the listing under way */
} Node;

typedef struct {
    Node *root;
    const char *words;
} Floor;

static gboolean wants(const Floor *floor, const char *word)
{
    return strstr(floor->words, word) != NULL;
}

static Node *node_of(fuse_req_t request, fuse_ino_t ino)
{
    const Floor *floor = fuse_req_userdata(request);
    return ino == FUSE_ROOT_ID ? floor->root : (Node *)ino;
}

static Node *node_new(mode_t mode)
{
    Node *node = g_new0(Node, 1);
    node->status = (struct stat){.st_ino = (ino_t)node, .st_mode = mode, .st_nlink = 1};
    node->data = g_byte_array_new();
    node->children = S_ISDIR(mode) ? g_hash_table_new(g_str_hash, g_str_equal) : NULL;
    return node;
}

static void node_resize(Node *node, off_t size)
{
    node->status.st_size = size;
    g_byte_array_set_size(node->data, (guint)size);
}

static struct fuse_entry_param entry_of(const Node *node)
{
    struct fuse_entry_param entry = {
        .ino = (fuse_ino_t)node, .attr_timeout = FOREVER_S, .entry_timeout = FOREVER_S};
    if (node)
        entry.attr = node->status;
    return entry;
}

static struct fuse_entry_param add(Node *parent, const char *name, mode_t mode)
{
    Node *node = node_new(mode);
    g_hash_table_insert(parent->children, g_strdup(name), node);
    return entry_of(node);
}

static void on_init(void *floor, struct fuse_conn_info *connection)
{
    if (wants(floor, "writeback"))
        connection->want |= FUSE_CAP_WRITEBACK_CACHE;
    connection->want &= ~(unsigned)FUSE_CAP_AUTO_INVAL_DATA;
    if (wants(floor, "noopen"))
        connection->want &= ~(unsigned)FUSE_CAP_ATOMIC_O_TRUNC;
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    struct fuse_entry_param entry =
        entry_of(g_hash_table_lookup(node_of(request, parent)->children, name));
    fuse_reply_entry(request, &entry);
}

static void on_getattr(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *file)
{
    fuse_reply_attr(request, &node_of(request, ino)->status, FOREVER_S);
}

static void on_setattr(fuse_req_t request, fuse_ino_t ino, struct stat *status, int fields,
                       struct fuse_file_info *file)
{
    if (fields & FUSE_SET_ATTR_SIZE)
        node_resize(node_of(request, ino), status->st_size);
    on_getattr(request, ino, file);
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
    struct fuse_entry_param entry = add(node_of(request, parent), name, S_IFDIR | mode);
    fuse_reply_entry(request, &entry);
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    struct fuse_entry_param entry = add(node_of(request, parent), name, mode);
    file->keep_cache = 1;
    fuse_reply_create(request, &entry, file);
}

static void on_open(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *file)
{
    if (wants(fuse_req_userdata(request), "noopen")) {
        fuse_reply_err(request, ENOSYS);
        return;
    }
    if (file->flags & O_TRUNC)
        node_of(request, ino)->status.st_size = 0;
    file->keep_cache = 1;
    file->noflush = (file->flags & O_ACCMODE) == O_RDONLY;
    fuse_reply_open(request, file);
}

static void on_read(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    const Node *node = node_of(request, ino);
    off_t count = CLAMP(node->status.st_size - offset, 0, (off_t)size);
    fuse_reply_buf(request, (char *)node->data->data + offset, (size_t)count);
}

static void on_write(fuse_req_t request, fuse_ino_t ino, const char *bytes, size_t size,
                     off_t offset, struct fuse_file_info *file)
{
    Node *node = node_of(request, ino);
    node_resize(node, MAX(node->status.st_size, offset + (off_t)size));
    memcpy(node->data->data + offset, bytes, size);
    fuse_reply_write(request, size);
}

static void on_flush(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *file)
{
    fuse_reply_err(request, 0);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    gboolean removed = g_hash_table_remove(node_of(request, parent)->children, name);
    fuse_reply_err(request, removed ? 0 : ENOENT);
}

static void on_readdir(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                       struct fuse_file_info *file)
{
    Node *directory = node_of(request, ino);
    g_autofree char *reply = g_malloc(size);
    size_t used = 0;
    if (offset == 0)
        directory->cursor = g_hash_table_get_keys(directory->children);
    for (; directory->cursor; directory->cursor = directory->cursor->next) {
        const char *name = directory->cursor->data;
        const Node *node = g_hash_table_lookup(directory->children, name);
        size_t needed =
            fuse_add_direntry(request, reply + used, size - used, name, &node->status, ++offset);
        if (needed > size - used)
            break;
        used += needed;
    }
    fuse_reply_buf(request, reply, used);
}

static const struct fuse_lowlevel_ops OPERATIONS = {
    .init = on_init,
    .lookup = on_lookup,
    .getattr = on_getattr,
    .setattr = on_setattr,
    .mkdir = on_mkdir,
    .create = on_create,
    .open = on_open,
    .read = on_read,
    .write = on_write,
    .flush = on_flush,
    .unlink = on_unlink,
    .readdir = on_readdir,
};

static void serve_spinning(struct fuse_session *session)
{
    struct pollfd device = {.fd = fuse_session_fd(session), .events = POLLIN};
    struct fuse_buf buffer = {0};
    fcntl(device.fd, F_SETFL, O_NONBLOCK);
    gint64 busy_until_us = 0;
    while (!fuse_session_exited(session)) {
        if (fuse_session_receive_buf(session, &buffer) > 0) {
            fuse_session_process_buf(session, &buffer);
            busy_until_us = g_get_monotonic_time() + SPIN_US;
        } else if (g_get_monotonic_time() > busy_until_us) {
            poll(&device, 1, -1);
        }
    }
}

int main(int argc, char **argv)
{
    const char *words = g_getenv("FLOOR");
    Floor floor = {.root = node_new(S_IFDIR | 0755), .words = words ? words : ""};
    char option[] = "-odefault_permissions";
    struct fuse_args arguments = FUSE_ARGS_INIT(2, ((char *[]){argv[0], option, NULL}));
    struct fuse_session *session =
        fuse_session_new(&arguments, &OPERATIONS, sizeof OPERATIONS, &floor);
    if (argc != 2 || !session || fuse_session_mount(session, argv[1]) != 0 ||
        fuse_daemonize(wants(&floor, "foreground")) != 0)
        return 1;
    if (!wants(&floor, "spin"))
        return fuse_session_loop(session);
    serve_spinning(session);
    return 0;
}
