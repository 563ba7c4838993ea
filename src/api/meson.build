api_library = static_library(
  'api',
  files('iterators.c', 'keys.c', 'library.c', 'stores.c', 'streams.c'),
  c_args: strict_warnings,
  dependencies: core,
  gnu_symbol_visibility: 'hidden',
  pic: true,
)

# Hidden symbols would still clash with a program's own in a static link. So the library, with what
# it uses of the core, is first made one object, in which only the public names stay global.
api_merged = custom_target(
  'api-merged',
  input: [api_library, core_library],
  output: 'merged.o',
  command: [
    compiler.cmd_array(), '-r', '-nostdlib', '-o', '@OUTPUT@',
    '-Wl,--whole-archive', '@INPUT0@', '-Wl,--no-whole-archive', '@INPUT1@',
  ],
)
api_object = custom_target(
  'api-object',
  input: api_merged,
  output: 'sifs.o',
  command: [find_program('objcopy'), '--wildcard', '--keep-global-symbol=sifs_*', '@INPUT@', '@OUTPUT@'],
)

static_library('sifs', api_object, link_language: 'c', install: true)
shared_libsifs = shared_library(
  'sifs',
  link_whole: api_library,
  dependencies: core,
  version: meson.project_version(),
  # GLib keeps pointers to the library's strings and functions.
  link_args: '-Wl,-z,nodelete',
  install: true,
)
libsifs = declare_dependency(link_with: shared_libsifs, include_directories: '../../include')

install_headers('../../include/sifs/sifs.h', subdir: 'sifs')
import('pkgconfig').generate(
  name: 'sifs',
  description: 'A log-structured key-value store whose keys can be mounted as files',
  version: meson.project_version(),
  libraries: ['-L${libdir}', '-lsifs'],
  # As flags: pkg-config would want packages to be installed even for a shared link.
  libraries_private: run_command(
    find_program('pkg-config'), '--static', '--libs', 'glib-2.0', 'liblz4', 'libzstd',
    check: true,
  ).stdout().split(),
)
