core_sources += files(
  'file_stats.c',
)
