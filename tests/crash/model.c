#include "crash/model.h"

static void file_free(void *data)
{
    ModelFile *file = data;
    g_bytes_unref(file->content);
    g_ptr_array_unref(file->logged_contents);
    g_free(file);
}

Model *model_new(void)
{
    Model *model = g_new0(Model, 1);
    model->names = path_tree_new(NULL);
    model->acknowledged_names = path_tree_new(NULL);
    model->files = g_ptr_array_new_with_free_func(file_free);
    model->history = g_ptr_array_new_with_free_func((GDestroyNotify)state_free);
    model_record(model, FALSE);
    return model;
}

void model_free(Model *model)
{
    g_tree_unref(model->names);
    g_tree_unref(model->acknowledged_names);
    g_ptr_array_unref(model->files);
    g_ptr_array_unref(model->history);
    g_free(model);
}

ModelFile *model_add(Model *model, const char *path, mode_t mode)
{
    ModelFile *file = g_new0(ModelFile, 1);
    file->mode = mode;
    file->content = g_bytes_new(NULL, 0);
    file->logged_contents = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    g_ptr_array_add(model->files, file);
    g_tree_replace(model->names, g_strdup(path), file);
    return file;
}

void model_set_content(ModelFile *file, GBytes *content)
{
    g_bytes_unref(file->content);
    file->content = content;
    file->waiting = TRUE;
    file->written = g_bytes_get_size(content) > 0;
    if (!file->replacing)
        g_ptr_array_add(file->logged_contents, g_bytes_ref(content));
}

void model_log(ModelFile *file)
{
    file->waiting = file->written = FALSE;
    file->logged_mode = file->mode;
    g_ptr_array_set_size(file->logged_contents, 0);
    g_ptr_array_add(file->logged_contents, g_bytes_ref(file->content));
}

/* What follows `top` in `path`, or NULL if the path is neither `top` nor below it. */
static const char *below(const char *path, const char *top)
{
    const char *rest = g_str_has_prefix(path, top) ? path + strlen(top) : NULL;
    return rest && (*rest == '/' || !*rest) ? rest : NULL;
}

void model_rename(Model *model, const char *from, const char *to, gboolean exchange)
{
    GTree *names = path_tree_new(NULL);
    for (GTreeNode *at = g_tree_node_first(model->names); at; at = g_tree_node_next(at)) {
        const char *path = g_tree_node_key(at);
        ModelFile *file = g_tree_node_value(at);
        if (below(path, from))
            g_tree_insert(names, g_strconcat(to, below(path, from), NULL), file);
        else if (!below(path, to))
            g_tree_insert(names, g_strdup(path), file);
        else if (exchange)
            g_tree_insert(names, g_strconcat(from, below(path, to), NULL), file);
    }
    g_tree_unref(model->names);
    model->names = names;
}

void model_forget_expired(Model *model, gint64 now_ms)
{
    for (GTreeNode *at = g_tree_node_first(model->names); at;) {
        const ModelFile *file = g_tree_node_value(at);
        if (!file->expires_ms || file->expires_ms > now_ms) {
            at = g_tree_node_next(at);
            continue;
        }
        g_tree_remove(model->names, g_tree_node_key(at));
        at = g_tree_node_first(model->names);
    }
}

guint model_count_links(const Model *model, const ModelFile *file)
{
    guint links = 0;
    for (GTreeNode *at = g_tree_node_first(model->names); at; at = g_tree_node_next(at))
        links += g_tree_node_value(at) == file;
    return S_ISDIR(file->mode) ? 0 : links;
}

static void *share_bytes(const void *bytes, void *unused)
{
    return g_bytes_ref((GBytes *)bytes);
}

void model_record(Model *model, gboolean gradual)
{
    State *state = state_new();
    state->stragglers = gradual ? model->history->len - model->acknowledged : 0;
    for (GTreeNode *at = g_tree_node_first(model->names); at; at = g_tree_node_next(at)) {
        const ModelFile *file = g_tree_node_value(at);
        if (!file->logged_mode)
            continue;
        Entry entry = {
            .mode = file->logged_mode,
            .links = model_count_links(model, file),
            .expires_ms = file->expires_ms,
            .contents = g_ptr_array_copy(file->logged_contents, share_bytes, NULL),
        };
        state_add(state, g_tree_node_key(at), entry);
    }
    g_ptr_array_add(model->history, state);
}

static void assign_names(GTree *to, GTree *from)
{
    g_tree_remove_all(to);
    for (GTreeNode *at = g_tree_node_first(from); at; at = g_tree_node_next(at))
        g_tree_insert(to, g_strdup(g_tree_node_key(at)), g_tree_node_value(at));
}

void model_take_back(Model *model)
{
    assign_names(model->names, model->acknowledged_names);
}

void model_acknowledge(Model *model)
{
    assign_names(model->acknowledged_names, model->names);
    model->acknowledged = model->history->len - 1;
}

void model_note_sync(Model *model)
{
    model->synced = model->acknowledged;
}

void model_adopt(Model *model, const State *found)
{
    g_tree_remove_all(model->names);
    g_ptr_array_set_size(model->files, 0);
    g_autoptr(GHashTable) by_ino = g_hash_table_new(g_int64_hash, g_int64_equal);
    for (GTreeNode *at = g_tree_node_first(found->entries); at; at = g_tree_node_next(at)) {
        Entry *entry = g_tree_node_value(at);
        ModelFile *file = g_hash_table_lookup(by_ino, &entry->ino);
        if (file) {
            g_tree_insert(model->names, g_strdup(g_tree_node_key(at)), file);
            continue;
        }
        file = model_add(model, g_tree_node_key(at), entry->mode);
        file->expires_ms = entry->expires_ms;
        model_set_content(file, g_bytes_ref(entry->contents->pdata[0]));
        model_log(file);
        g_hash_table_insert(by_ino, &entry->ino, file);
    }
    model_record(model, FALSE);
    model_acknowledge(model);
}

gboolean model_check(const Model *model, const State *found, guint oldest, gint64 now_ms,
                     GError **error)
{
    State **history = (State **)model->history->pdata;
    g_autoptr(GString) differences = g_string_new(NULL);
    for (guint i = model->history->len; i-- > oldest;) {
        guint first = MAX(oldest, i - history[i]->stragglers);
        g_autofree char *difference =
            state_difference(found, history + first, i - first + 1, now_ms);
        if (!difference)
            return TRUE;
        g_string_append_printf(differences, "\n  not state %u: %s", i, difference);
    }
    return fail(error, BROKEN_PROMISE, "the files are in no state that is allowed:%s",
                differences->str);
}
