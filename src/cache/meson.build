core_sources += files(
  'memory_pressure.c',
  'soft_cache.c',
)
