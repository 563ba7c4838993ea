core_sources += files(
  'fifo_buffer.c',
  'memory_pressure.c',
  'soft_cache.c',
)
