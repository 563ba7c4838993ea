/* Requests that list directories.
 *
 * A listing goes by name, but the kernel goes back to a place by a 64-bit offset. So an open
 * directory keeps the names that it has given, each followed by its length, in a Spill, and an
 * offset is where a name ends in that. It means "after this name" whatever has changed since. */
#include "base/error.h"
#include "base/spill.h"
#include "fuse/call.h"

enum {
    AFTER_DOT = 1,
    AFTER_DOT_DOT = 2,
    NAMES_MEMORY_BYTES = 128 * 1024,
    PASSES_REMEMBERED = 4, /* offsets outlive this many rewinds, and more in a small directory */
};

/* The kernel sends one request at a time for it. */
typedef struct {
    GList link;
    FsListing *listing;
    const FsDirEntry *unsent; /* taken from the listing, but the last reply had no room for it */
    guint64 offset;           /* at which the listing stands */
    Spill *names;
    guint64 pass_start;
    guint64 longest_pass;
} OpenDirectory;

typedef struct {
    Call *call;
    gboolean with_attributes;
    char *buffer;
    size_t size;
    size_t used;
    GArray *referenced;
} Page;

static Spill *new_names(Fs *fs)
{
    Store *store = fs_store(fs);
    return spill_new(&store_env(store)->disk, store_scratch_path(store), NAMES_MEMORY_BYTES);
}

static void close_directory(Mount *mount, OpenDirectory *directory)
{
    g_mutex_lock(&mount->lock);
    g_queue_unlink(&mount->open_directories, &directory->link);
    g_mutex_unlock(&mount->lock);
    fs_listing_free(directory->listing);
    spill_free(directory->names);
    g_free(directory);
}

static void on_opendir(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    Mount *mount = fuse_req_userdata(request);
    OpenDirectory *directory = g_new0(OpenDirectory, 1);
    directory->link.data = directory;
    directory->listing = fs_list(mount->fs, ino);
    directory->names = new_names(mount->fs);
    g_mutex_lock(&mount->lock);
    g_queue_push_tail_link(&mount->open_directories, &directory->link);
    g_mutex_unlock(&mount->lock);
    info->fh = (guintptr)directory;
    if (fuse_reply_open(request, info) != 0)
        close_directory(mount, directory);
}

static void on_releasedir(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    close_directory(fuse_req_userdata(request), handle_of(info));
    fuse_reply_err(request, 0);
}

void directory_handlers_release_all(Mount *mount)
{
    while (mount->open_directories.head)
        close_directory(mount, mount->open_directories.head->data);
}

static void start_pass(Fs *fs, OpenDirectory *directory)
{
    guint64 length = spill_length(directory->names);
    directory->longest_pass = MAX(directory->longest_pass, length - directory->pass_start);
    if (length > PASSES_REMEMBERED * directory->longest_pass + NAMES_MEMORY_BYTES) {
        spill_free(directory->names);
        directory->names = new_names(fs);
    }
    directory->pass_start = spill_length(directory->names);
}

static gboolean recall_name(const Spill *names, guint64 end, char name[FS_NAME_MAX + 1],
                            GError **error)
{
    guint8 length = 0;
    if (end <= spill_length(names) && !spill_read(names, &length, 1, end - 1, error))
        return FALSE;
    if (length == 0 || length >= end)
        return fail(error, EINVAL, "that is no place in this directory");
    name[length] = '\0';
    return spill_read(names, name, length, end - 1 - length, error);
}

static gboolean go_to(Fs *fs, OpenDirectory *directory, guint64 offset, GError **error)
{
    if (offset == directory->offset && offset > 0)
        return TRUE;
    char name[FS_NAME_MAX + 1] = "";
    if (offset == 0)
        start_pass(fs, directory);
    if (offset > AFTER_DOT_DOT &&
        !recall_name(directory->names, offset - AFTER_DOT_DOT, name, error))
        return FALSE;
    fs_listing_seek(directory->listing, name, TRUE);
    directory->unsent = NULL;
    directory->offset = offset;
    return TRUE;
}

/* With attributes, an entry counts as a lookup. One that fails goes without, for the program's own
 * stat to find out why. */
static void look_up(Page *page, const char *name, struct fuse_entry_param *entry)
{
    FsStat stat;
    if (fs_lookup(page->call->fs, page->call->event.ino, name, &stat, NULL)) {
        *entry = call_entry(page->call, &stat);
        g_array_append_val(page->referenced, entry->ino);
    }
}

/* FALSE if there is no room for it. */
static gboolean add_entry(Page *page, const FsDirEntry *found, guint64 next_offset)
{
    fuse_req_t request = page->call->request;
    struct fuse_entry_param entry = {.attr = {.st_ino = found->ino, .st_mode = found->type}};
    char *at = page->buffer + page->used;
    size_t room = page->size - page->used;
    size_t length;
    if (page->with_attributes) {
        if (fuse_add_direntry_plus(request, NULL, 0, found->name, &entry, 0) > room)
            return FALSE;
        if (next_offset > AFTER_DOT_DOT)
            look_up(page, found->name, &entry);
        length = fuse_add_direntry_plus(request, at, room, found->name, &entry, (off_t)next_offset);
    } else {
        length = fuse_add_direntry(request, at, room, found->name, &entry.attr, (off_t)next_offset);
    }
    page->used += length <= room ? length : 0;
    return length <= room;
}

static gboolean fill_page(Page *page, OpenDirectory *directory, GError **error)
{
    guint64 ino = page->call->event.ino;
    for (; directory->offset < AFTER_DOT_DOT; directory->offset++) {
        gboolean is_dot = directory->offset < AFTER_DOT;
        FsDirEntry dots = {is_dot ? "." : "..", is_dot ? ino : fs_parent_of(page->call->fs, ino),
                           S_IFDIR, 0};
        if (!add_entry(page, &dots, directory->offset + 1))
            return TRUE;
    }
    for (;; directory->unsent = NULL) {
        if (!directory->unsent && !fs_listing_next(directory->listing, &directory->unsent, error))
            return FALSE;
        if (!directory->unsent)
            return TRUE;
        Slice name = slice_of_string(directory->unsent->name);
        guint64 next_offset = AFTER_DOT_DOT + spill_length(directory->names) + name.length + 1;
        if (!add_entry(page, directory->unsent, next_offset))
            return TRUE;
        guint8 length = (guint8)name.length;
        spill_append(directory->names, name);
        spill_append(directory->names, slice_of(&length, 1));
        directory->offset = next_offset;
    }
}

static void list(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                 OpenDirectory *directory, gboolean with_attributes)
{
    Call call = call_begin(request, OPERATION_READDIR, ino, NULL);
    g_autofree char *buffer = g_malloc(size);
    g_autoptr(GArray) referenced = g_array_new(FALSE, FALSE, sizeof(fuse_ino_t));
    Page page = {&call, with_attributes, buffer, size, 0, referenced};
    /* The entries before a failure are sent, and the next request meets it again. */
    if (go_to(call.fs, directory, (guint64)offset, &call.failure) &&
        !fill_page(&page, directory, &call.failure) && page.used)
        g_clear_error(&call.failure);
    if (call_reply_failure(&call))
        return;
    if (fuse_reply_buf(request, buffer, page.used) != 0) {
        for (guint i = 0; i < referenced->len; i++)
            fs_forget(call.fs, g_array_index(referenced, fuse_ino_t, i), 1);
    }
    call_end(&call);
}

static void on_readdir(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                       struct fuse_file_info *info)
{
    list(request, ino, size, offset, handle_of(info), FALSE);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                           struct fuse_file_info *info)
{
    list(request, ino, size, offset, handle_of(info), TRUE);
}

void directory_handlers_install(struct fuse_lowlevel_ops *handlers)
{
    handlers->opendir = on_opendir;
    handlers->readdir = on_readdir;
    handlers->readdirplus = on_readdirplus;
    handlers->releasedir = on_releasedir;
}
