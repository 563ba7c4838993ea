/* The judgement of a file's chunks. A chunk that is gone would read as a hole, so a file that has
 * lost one never stays at its path: a repair moves what is left of it to lost+found. */
#include "base/error.h"
#include "fs/audit.h"

enum {
    DELETES_PER_BATCH = 4096
};

/* The chunks of a content id as a reader sees them, which is as its Cleanup will leave them. */
typedef struct {
    Audit *audit;
    guint64 id;
    Cleanup cleanup; /* all zeroes for none */
    guint markers;
    StoreEntry entry;

    /* What `measure` finds. */
    guint64 intact_blocks;
    guint64 damaged_blocks;
    guint64 damaged_chunks;
    guint64 chunks_end; /* the number after that of the last chunk */
    Key last_key;
    guint64 last_blocks;
} Content;

typedef struct {
    Slice key;
    guint64 number;
    guint64 blocks;
    LogPosition position;
    gboolean is_damaged;
} Chunk;

typedef gboolean (*ChunkVisitor)(Content *content, const Chunk *chunk, void *data, GError **error);

static void content_clear(Content *content)
{
    store_entry_clear(&content->entry);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Content, content_clear)

static StoreIterator *iterate(const Content *content, guint8 kind, guint64 id)
{
    Key prefix;
    key_of_content(&prefix, id);
    prefix.bytes[0] = kind;
    return store_iterate(content->audit->store, key_slice(&prefix), STORE_EXPIRED_TOO);
}

/* Adds the deletion of each marker to `removal`, unless that is NULL. */
static gboolean read_markers(Content *content, Batch *removal, GError **error)
{
    g_autoptr(StoreIterator) markers = iterate(content, KEY_CLEANUP, content->id);
    for (const StoreEntry *entry; store_iterator_next(markers, &entry, error);) {
        Cleanup cleanup;
        if (!entry)
            return TRUE;
        if (!key_parse_cleanup(entry->key, &cleanup))
            continue;
        content->cleanup = cleanup;
        content->markers++;
        if (removal)
            batch_delete(removal, entry->key);
    }
    return FALSE;
}

static gboolean is_shown(Content *content, guint64 id, guint64 number, gboolean *shown,
                         GError **error)
{
    const Cleanup *cleanup = &content->cleanup;
    *shown = number < cleanup->from || number >= cleanup->to;
    if (!*shown || !cleanup->undo_id || id == cleanup->undo_id)
        return TRUE;
    Key copy;
    key_of_chunk(&copy, cleanup->undo_id, number);
    gboolean has_copy;
    gboolean asked = store_contains(content->audit->store, key_slice(&copy), &has_copy, error);
    *shown = !has_copy;
    return asked;
}

static gboolean test_chunk(Content *content, Chunk *chunk, GError **error)
{
    Audit *audit = content->audit;
    g_autoptr(GError) failure = NULL;
    if (store_check_state(audit->check, chunk->position.file) != LOG_FILE_SOUND)
        store_load(audit->store, chunk->key, STORE_VALUE, &content->entry, &failure);
    chunk->is_damaged = failure || chunk->number >= chunks_of(FS_MAX_FILE_SIZE);
    return !failure || error_is(failure, ERROR_DAMAGED) || fail_with(error, failure);
}

static gboolean visit_id(Content *content, guint64 id, ChunkVisitor visit, void *data,
                         GError **error)
{
    g_autoptr(StoreIterator) chunks = iterate(content, KEY_CHUNK, id);
    for (const StoreEntry *entry; store_iterator_next(chunks, &entry, error);) {
        if (!entry)
            return TRUE;
        Chunk chunk = {
            .key = entry->key,
            .blocks = hint_chunk_blocks(&entry->info.hint),
            .position = entry->info.position,
        };
        guint64 same_id;
        gboolean shown = key_parse_chunk(entry->key, &same_id, &chunk.number);
        if (shown && !is_shown(content, id, chunk.number, &shown, error))
            break;
        if (shown && (!test_chunk(content, &chunk, error) || !visit(content, &chunk, data, error)))
            break;
    }
    return FALSE;
}

static gboolean visit_chunks(Content *content, ChunkVisitor visit, void *data, GError **error)
{
    guint64 undo_id = content->cleanup.undo_id;
    return visit_id(content, content->id, visit, data, error) &&
           (!undo_id || visit_id(content, undo_id, visit, data, error));
}

static gboolean measure(Content *content, const Chunk *chunk, void *unused, GError **error)
{
    *(chunk->is_damaged ? &content->damaged_blocks : &content->intact_blocks) += chunk->blocks;
    content->damaged_chunks += chunk->is_damaged ? 1 : 0;
    if (chunk->blocks && chunk->number >= content->chunks_end &&
        chunk->number < chunks_of(FS_MAX_FILE_SIZE)) {
        content->chunks_end = chunk->number + 1;
        content->last_blocks = chunk->blocks;
        content->last_key.length = chunk->key.length;
        encode_bytes(content->last_key.bytes, chunk->key);
    }
    return TRUE;
}

/* Where the last chunk ends: to within a block, if it is damaged. */
static guint64 stored_size(Content *content)
{
    gboolean intact = store_load(content->audit->store, key_slice(&content->last_key), STORE_VALUE,
                                 &content->entry, NULL);
    guint64 length = intact ? content->entry.value.length : content->last_blocks * BLOCK_BYTES;
    return (content->chunks_end - 1) * FS_CHUNK_SIZE + MIN(length, FS_CHUNK_SIZE);
}

/* Damaged chunks that follow one another, and make one finding. */
typedef struct {
    const AuditedFile *file;
    guint64 start;
    guint64 end;
    LogPosition position; /* of the first */
} Run;

static void end_run(Audit *audit, Run *run)
{
    if (run->start == run->end)
        return;
    g_autofree char *position = audit_describe_position(run->position);
    audit_say_of_file(audit, FINDING_DAMAGE, run->file,
                      "bytes %" G_GUINT64_FORMAT " to %" G_GUINT64_FORMAT " are damaged, in %s",
                      run->start * FS_CHUNK_SIZE,
                      MIN(run->end * FS_CHUNK_SIZE, run->file->attributes.size) - 1, position);
}

static gboolean add_to_run(Content *content, const Chunk *chunk, void *data, GError **error)
{
    Run *run = data;
    if (!chunk->is_damaged)
        return TRUE;
    if (run->start == run->end || chunk->number != run->end ||
        chunk->position.file != run->position.file) {
        end_run(content->audit, run);
        *run = (Run){run->file, chunk->number, chunk->number, chunk->position};
    }
    run->end++;
    return TRUE;
}

/* A damaged copy goes together with the chunk that it would have replaced. */
static gboolean delete_if_damaged(Content *content, const Chunk *chunk, void *data, GError **error)
{
    Batch **batch = data;
    if (!chunk->is_damaged)
        return TRUE;
    Key key;
    key_of_chunk(&key, content->id, chunk->number);
    batch_delete(*batch, key_slice(&key));
    if (!slice_equal(chunk->key, key_slice(&key)))
        batch_delete(*batch, chunk->key);
    if (batch_count(*batch) < DELETES_PER_BATCH)
        return TRUE;
    g_autoptr(Batch) full = *batch;
    *batch = mend_begin(content->audit);
    return mend_apply(content->audit, full, error);
}

/* Adds to `batch` what is left of the file as an entry of lost+found, and returns its path. */
static char *keep_remains(Content *content, AuditedFile *file, Batch *batch, GError **error)
{
    file->attributes.content_id = content->id;
    if (content->chunks_end > chunks_of(file->attributes.size))
        file->attributes.size = stored_size(content);
    file->attributes.blocks = content->intact_blocks;
    return mend_put_in_lost_and_found(content->audit, batch, file, error);
}

/* The file has left its path by the time that its damaged chunks become holes. */
static gboolean apply_and_make_holes(Content *content, Batch **batch, GError **error)
{
    return visit_chunks(content, delete_if_damaged, (void *)batch, error) &&
           mend_apply(content->audit, *batch, error);
}

static gboolean repair_content(Content *content, AuditedFile *file, GError **error)
{
    Audit *audit = content->audit;
    g_autoptr(Batch) batch = mend_begin(audit);
    mend_delete(batch, file);
    if (content->intact_blocks == 0) {
        audit_say_of_file(audit, FINDING_LOSS, file, "the file is removed");
        return apply_and_make_holes(content, &batch, error);
    }
    AuditedFile moved = *file;
    g_autofree char *path = keep_remains(content, &moved, batch, error);
    if (!path)
        return FALSE;
    audit_say_of_file(audit, FINDING_LOSS, file,
                      "part of the file; the rest is moved to %s, with zeroes for what is lost",
                      path);
    return apply_and_make_holes(content, &batch, error);
}

/* Only a log that has lost a marker's removal, or a file's, can have these. */
static gboolean audit_markers(Content *content, const AuditedFile *file, GError **error)
{
    Audit *audit = content->audit;
    if (!audit->repairs) {
        audit_say_of_file(audit, FINDING_DAMAGE, file, "its content is marked to be deleted");
        return TRUE;
    }
    audit_say_of_file(audit, FINDING_REPAIR, file, "its content is no longer to be deleted");
    g_autoptr(Batch) batch = mend_begin(audit);
    return read_markers(content, batch, error) && mend_apply(audit, batch, error);
}

gboolean audit_content(Audit *audit, AuditedFile *file, GError **error)
{
    const Attributes *attributes = &file->attributes;
    g_auto(Content) content = {.audit = audit, .id = attributes->content_id};
    if (!read_markers(&content, NULL, error))
        return FALSE;
    if (content.markers > 1 || cleanup_is_total(&content.cleanup))
        return audit_markers(&content, file, error);
    if (!visit_chunks(&content, measure, NULL, error))
        return FALSE;
    guint64 blocks = content.intact_blocks + content.damaged_blocks;
    gboolean fits = content.chunks_end <= chunks_of(attributes->size);
    if (!content.damaged_chunks && fits && blocks == attributes->blocks)
        return TRUE;
    if (audit->repairs)
        return repair_content(&content, file, error);

    if (blocks != attributes->blocks)
        audit_say_of_file(audit, FINDING_DAMAGE, file,
                          "it should have %" G_GUINT64_FORMAT " blocks, and has %" G_GUINT64_FORMAT,
                          attributes->blocks, blocks);
    if (!fits)
        audit_say_of_file(audit, FINDING_DAMAGE, file, "it has content past its size");
    Run run = {.file = file};
    if (!visit_chunks(&content, add_to_run, &run, error))
        return FALSE;
    end_run(audit, &run);
    return TRUE;
}

gboolean audit_stray_content(Audit *audit, guint64 content_id, GError **error)
{
    g_auto(Content) content = {.audit = audit, .id = content_id};
    if (!read_markers(&content, NULL, error) || !visit_chunks(&content, measure, NULL, error))
        return FALSE;
    if (!content.intact_blocks && !content.damaged_chunks)
        return TRUE;
    if (!audit->repairs) {
        findings_add(audit->findings, FINDING_DAMAGE,
                     "(content %" G_GUINT64_FORMAT "): %" G_GUINT64_FORMAT
                     " blocks belong to no file that can be read",
                     content_id, content.intact_blocks + content.damaged_blocks);
        return TRUE;
    }
    g_autoptr(Batch) batch = mend_begin(audit);
    if (content.intact_blocks) {
        AuditedFile file = {.ino = store_unique_id(audit->store), .type = S_IFREG};
        file.attributes = mend_make_up_attributes(audit, S_IFREG);
        g_autofree char *path = keep_remains(&content, &file, batch, error);
        if (!path)
            return FALSE;
        findings_add(audit->findings, FINDING_REPAIR,
                     "%s: content that belonged to no file, with zeroes for any that is lost",
                     path);
    }
    return apply_and_make_holes(&content, &batch, error);
}
