/* Changing files by path: any number of steps as one transaction. */
#include "base/error.h"
#include "base/text.h"
#include "fs/content.h"
#include "fs/path.h"
#include "fs/txn.h"

enum {
    NEW_FILE_MODE = S_IFREG | 0644,
    NEW_DIRECTORY_MODE = S_IFDIR | 0755
};

typedef struct {
    Txn txn;
    Inode *root;
} Apply;

static Inode *make_inode(Apply *apply, Inode *directory, mode_t mode, GError **error)
{
    const Attributes *root = &apply->root->now.attributes;
    return txn_new_inode(&apply->txn, directory,
                         &(FsNew){.mode = mode, .uid = root->uid, .gid = root->gid}, error);
}

static Inode *make_directory(Apply *apply, Inode *parent, const char *name, GError **error)
{
    Inode *directory = make_inode(apply, parent, NEW_DIRECTORY_MODE, error);
    if (directory)
        txn_bind(&apply->txn, parent, name, directory);
    return directory;
}

/* Sets `parent` to the directory of the last name, or to NULL if that is missing and not made. */
static gboolean find_parent(Apply *apply, char **names, gboolean make, Inode **parent,
                            GError **error)
{
    for (*parent = apply->root; *parent && names[1]; names++) {
        Inode *child;
        if (!txn_find(&apply->txn, *parent, *names, &child, error) ||
            (!child && make && !(child = make_directory(apply, *parent, *names, error))))
            return FALSE;
        if (child && !inode_is_directory(child))
            return fail(error, ENOTDIR, "a part of the path is not a directory");
        *parent = child;
    }
    return TRUE;
}

static gboolean set_attributes(Apply *apply, Inode *inode, const FsStepAttributes *wanted,
                               GError **error)
{
    if (wanted->ttl_ms < 0)
        return fail(error, EINVAL, "a lifetime must not be negative");
    if (wanted->set || wanted->ttl_ms)
        txn_set_attributes(&apply->txn, inode, wanted->set, &wanted->to);
    if (wanted->ttl_ms)
        inode->now.attributes.ttl_ms = wanted->ttl_ms;
    return TRUE;
}

static Inode *make_file(Apply *apply, Inode *parent, Slice value, GError **error)
{
    if (value.length > BATCH_MAX_BYTES) {
        fail(error, EFBIG, "the value is too large to be written in one piece");
        return NULL;
    }
    Inode *inode = make_inode(apply, parent, NEW_FILE_MODE, error);
    return inode && (value.length == 0 || content_write(inode, value, 0, error)) ? inode : NULL;
}

static gboolean put(Apply *apply, const FsStep *step, Inode *parent, const char *name, Inode *old,
                    GError **error)
{
    Txn *txn = &apply->txn;
    if (old && inode_is_directory(old))
        return fail(error, EISDIR, "is a directory");
    Inode *inode = step->ino ? txn_get_linkable(txn, step->ino, error)
                             : make_file(apply, parent, step->value, error);
    if (!inode)
        return FALSE;
    if (inode != old) {
        if (old)
            txn_unbind(txn, parent, name, old);
        txn_bind(txn, parent, name, inode);
    }
    return set_attributes(apply, inode, &step->attributes, error);
}

static gboolean run_on_root(Apply *apply, FsStep *step, GError **error)
{
    step->existed = TRUE;
    if (step->kind == FS_STEP_DIRECTORY)
        return set_attributes(apply, apply->root, &step->attributes, error);
    return fail(error, EINVAL, "a key must not be empty");
}

static gboolean run_step(Apply *apply, FsStep *step, GError **error)
{
    g_auto(GStrv) names = fs_path_split(step->path, error);
    if (!names || !*names)
        return names && run_on_root(apply, step, error);
    const char *name = names[g_strv_length(names) - 1];
    Inode *parent;
    Inode *old = NULL;
    if (!find_parent(apply, names, step->kind != FS_STEP_REMOVE, &parent, error) ||
        (parent && !txn_find(&apply->txn, parent, name, &old, error)))
        return FALSE;
    step->existed = old != NULL;

    if (step->kind == FS_STEP_REMOVE)
        return !old || txn_remove(&apply->txn, parent, name, old, error);
    apply->txn.frees_space = FALSE;
    if (step->kind == FS_STEP_PUT)
        return put(apply, step, parent, name, old, error);
    if (old && !inode_is_directory(old))
        return fail(error, ENOTDIR, "not a directory");
    Inode *directory = old ? old : make_directory(apply, parent, name, error);
    return directory && set_attributes(apply, directory, &step->attributes, error);
}

gboolean fs_apply(Fs *fs, FsStep *steps, gsize count, GError **error)
{
    g_autoptr(GatePass) pass = gate_enter_alone(&fs->gate);
    Apply apply = {.txn = txn_begin(fs)};
    apply.txn.announced = apply.txn.frees_space = TRUE;
    apply.root = txn_get_directory(&apply.txn, FS_ROOT, error);
    gboolean done = apply.root && store_check_not_read_only(fs->store, error);
    for (gsize i = 0; done && i < count; i++) {
        done = run_step(&apply, &steps[i], error);
        if (!done && count > 1) {
            g_autofree char *path = text_escape(steps[i].path);
            g_prefix_error(error, "%s: ", path);
        }
    }
    done = done && txn_commit(&apply.txn, error);
    txn_clear(&apply.txn);
    return done;
}
