core_sources += files(
  'bytes.c',
  'checksum.c',
  'compress.c',
  'disk.c',
  'disk_posix.c',
  'env.c',
  'error.c',
  'file_header.c',
  'options.c',
  'spill.c',
  'text.c',
  'units.c',
)
