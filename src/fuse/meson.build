program_sources += files(
  'activity.c',
  'activity_paths.c',
)
