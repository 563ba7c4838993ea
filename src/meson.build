source_includes = include_directories('.', '../include')

# Each layer includes only those before it.
core_sources = []
program_sources = []
subdir('base')
subdir('cache')
subdir('log')
subdir('index')
subdir('store')
subdir('fs')
subdir('archive')
subdir('fuse')
subdir('cli')

if get_option('b_sanitize') == 'thread'
  core_sources += files('../tests/support/tsan_glib.c')
endif

core_library = static_library(
  'core',
  core_sources,
  c_args: strict_warnings,
  include_directories: source_includes,
  dependencies: core_dependencies + tar_dependencies,
  gnu_symbol_visibility: 'hidden',
  pic: true,
)
core = declare_dependency(
  link_with: core_library,
  include_directories: source_includes,
  dependencies: core_dependencies,
)

# libsifs is linked from the core.
subdir('api')
