program_sources += files(
  'activity.c',
  'activity_paths.c',
  'call.c',
  'directory_handlers.c',
  'file_handlers.c',
  'loop.c',
  'mount.c',
  'name_handlers.c',
  'notifier.c',
  'xattr_handlers.c',
)
