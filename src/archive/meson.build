core_sources += files(
  'directory_import.c',
  'importer.c',
  'journal.c',
  'journal_draft.c',
  'journal_format.c',
  'tar_export.c',
  'tar_import.c',
  'tar_input.c',
  'transfer.c',
)
