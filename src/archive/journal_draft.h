/* The next commit of a journal, while it is being written: packs records into blocks, appends them
 * to the file and grows the index over them. It neither syncs nor touches a slot, so nobody sees
 * what it writes until journal.c publishes the root. After a failure it can only be freed. */
#pragma once

#include "archive/journal_format.h"

typedef struct JournalDraft JournalDraft;

/* Goes on from the commit that has `root` and ends at offset `end`. */
JournalDraft *journal_draft_new(DiskFile *file, const JournalRoot *root, guint64 end);
void journal_draft_free(JournalDraft *draft);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(JournalDraft, journal_draft_free)

/* As journal_add and journal_set_metadata. */
gboolean journal_draft_add(JournalDraft *draft, Slice record, guint64 *number, GError **error);
gboolean journal_draft_set_metadata(JournalDraft *draft, Slice metadata, GError **error);

gboolean journal_draft_has_changes(const JournalDraft *draft);

/* Writes what is left and then the root, whose `place` it sets. The caller frees the root. */
JournalRoot *journal_draft_finish(JournalDraft *draft, JournalPlace *place, GError **error);
