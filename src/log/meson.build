core_sources += files(
  'file_stats.c',
  'layout.c',
  'log_reader.c',
  'log_set.c',
  'log_writer.c',
  'manifest.c',
  'manifest_guess.c',
  'manifest_slots.c',
  'read_around.c',
  'record.c',
  'summary.c',
)
