core_sources += files(
  'journal.c',
  'journal_draft.c',
  'journal_format.c',
)
