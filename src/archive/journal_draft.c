#include "archive/journal_draft.h"

#include "base/error.h"

enum {
    /* A look-up expands a whole block and steps through its records. */
    BLOCK_TARGET_LENGTH = 64 * 1024,
    BLOCK_MAX_RECORDS = 1024,
    MAX_BLOCKS_UNTRIED = 16,
    WRITEBACK_STEP = 8 * 1024 * 1024,
};

struct JournalDraft {
    DiskFile *file;
    JournalRoot *root;
    gboolean changed;
    guint64 end;
    guint64 writeback_start;
    GByteArray *records; /* the content of the block being filled */
    guint record_count;
    GByteArray *metadata; /* NULL while it is unchanged */
    GByteArray *block;

    /* Each block that does not shrink doubles the run of blocks for which compression is not
     * tried, so data that is compressed already costs almost no time. */
    guint untried_run;
    guint untried_left;
};

JournalDraft *journal_draft_new(DiskFile *file, const JournalRoot *root, guint64 end)
{
    JournalDraft *draft = g_new(JournalDraft, 1);
    *draft = (JournalDraft){
        .file = file,
        .root = journal_root_copy(root),
        .end = end,
        .writeback_start = end,
        .records = g_byte_array_new(),
        .block = g_byte_array_new(),
    };
    return draft;
}

void journal_draft_free(JournalDraft *draft)
{
    journal_root_free(draft->root);
    g_byte_array_unref(draft->records);
    g_clear_pointer(&draft->metadata, g_byte_array_unref);
    g_byte_array_unref(draft->block);
    g_free(draft);
}

static void encode_block(JournalDraft *draft, Slice content)
{
    if (draft->untried_left) {
        draft->untried_left--;
        journal_block_encode(content, COMPRESSION_NONE, draft->end, draft->block);
        return;
    }
    if (journal_block_encode(content, COMPRESSION_LZ4, draft->end, draft->block) !=
        COMPRESSION_NONE) {
        draft->untried_run = 0;
    } else if (content.length >= BLOCK_TARGET_LENGTH / 2) {
        draft->untried_left = draft->untried_run;
        draft->untried_run = CLAMP(2 * draft->untried_run, 1, MAX_BLOCKS_UNTRIED);
    }
}

static gboolean write_encoded_block(JournalDraft *draft, JournalPlace *place, GError **error)
{
    if (!disk_write(draft->file, slice_of_array(draft->block), draft->end, error))
        return FALSE;
    *place = (JournalPlace){draft->end, draft->block->len};
    draft->end += place->length;

    /* The disk works while the next blocks are made, and the commit's sync finds little left. */
    if (draft->end - draft->writeback_start >= WRITEBACK_STEP) {
        disk_advise(draft->file, DISK_START_WRITEBACK, draft->writeback_start,
                    draft->end - draft->writeback_start);
        draft->writeback_start = draft->end;
    }
    return TRUE;
}

static gboolean write_block(JournalDraft *draft, const GByteArray *content, JournalPlace *place,
                            GError **error)
{
    encode_block(draft, slice_of_array(content));
    return write_encoded_block(draft, place, error);
}

static gboolean ends_in_full_level(const GArray *branches)
{
    if (branches->len < JOURNAL_FAN_OUT)
        return FALSE;
    const JournalBranch *level =
        &g_array_index(branches, JournalBranch, branches->len - JOURNAL_FAN_OUT);
    for (guint i = 1; i < JOURNAL_FAN_OUT; i++) {
        if (level[i].height != level[0].height)
            return FALSE;
    }
    return TRUE;
}

/* Replaces the last JOURNAL_FAN_OUT branches of the root by one, to an index block of them. */
static gboolean fold_level(JournalDraft *draft, GError **error)
{
    GArray *branches = draft->root->branches;
    guint first = branches->len - JOURNAL_FAN_OUT;
    const JournalBranch *level = &g_array_index(branches, JournalBranch, first);

    JournalBranch parent = {.height = level->height + 1};
    g_autoptr(GByteArray) content = g_byte_array_new();
    for (guint i = 0; i < JOURNAL_FAN_OUT; i++) {
        journal_branch_encode(&level[i], content);
        parent.records += level[i].records;
    }
    if (!write_block(draft, content, &parent.place, error))
        return FALSE;
    g_array_set_size(branches, first);
    g_array_append_val(branches, parent);
    return TRUE;
}

static gboolean write_records(JournalDraft *draft, GError **error)
{
    if (draft->record_count == 0)
        return TRUE;
    JournalBranch branch = {.records = draft->record_count};
    if (!write_block(draft, draft->records, &branch.place, error))
        return FALSE;
    g_byte_array_set_size(draft->records, 0);
    draft->record_count = 0;

    g_array_append_val(draft->root->branches, branch);
    draft->root->records += branch.records;
    while (ends_in_full_level(draft->root->branches)) {
        if (!fold_level(draft, error))
            return FALSE;
    }
    return TRUE;
}

static gboolean check_length(const JournalDraft *draft, Slice bytes, GError **error)
{
    return bytes.length <= JOURNAL_MAX_LENGTH ||
           fail(error, EFBIG, "cannot add %zu bytes to %s at once: the limit is %d", bytes.length,
                disk_path(draft->file), JOURNAL_MAX_LENGTH);
}

gboolean journal_draft_add(JournalDraft *draft, Slice record, guint64 *number, GError **error)
{
    if (!check_length(draft, record, error))
        return FALSE;
    gboolean fits = draft->record_count < BLOCK_MAX_RECORDS &&
                    draft->records->len + record.length <= BLOCK_TARGET_LENGTH;
    if (!fits && !write_records(draft, error))
        return FALSE;
    if (number)
        *number = draft->root->records + draft->record_count;
    append_blob(draft->records, record);
    draft->record_count++;
    draft->changed = TRUE;
    return TRUE;
}

gboolean journal_draft_set_metadata(JournalDraft *draft, Slice metadata, GError **error)
{
    if (!check_length(draft, metadata, error))
        return FALSE;
    g_clear_pointer(&draft->metadata, g_byte_array_unref);
    draft->metadata = g_byte_array_new();
    append_bytes(draft->metadata, metadata);
    draft->changed = TRUE;
    return TRUE;
}

gboolean journal_draft_has_changes(const JournalDraft *draft)
{
    return draft->changed;
}

static gboolean write_metadata(JournalDraft *draft, GError **error)
{
    if (!draft->metadata)
        return TRUE;
    draft->root->metadata = (JournalPlace){0};
    return draft->metadata->len == 0 ||
           write_block(draft, draft->metadata, &draft->root->metadata, error);
}

JournalRoot *journal_draft_finish(JournalDraft *draft, JournalPlace *place, GError **error)
{
    if (!write_records(draft, error) || !write_metadata(draft, error))
        return NULL;
    g_autoptr(GByteArray) content = g_byte_array_new();
    journal_root_encode(draft->root, content);
    journal_block_encode(slice_of_array(content), COMPRESSION_NONE, draft->end,
                         draft->block); /* J5 */
    return write_encoded_block(draft, place, error) ? journal_root_copy(draft->root) : NULL;
}
