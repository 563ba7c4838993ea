project(
  'sifs',
  'c',
  version: '1.0.0',
  meson_version: '>= 0.61',
  default_options: ['c_std=gnu11', 'buildtype=debugoptimized', 'warning_level=2'],
)

add_project_arguments(
  '-D_GNU_SOURCE',
  '-D_FILE_OFFSET_BITS=64',
  '-DSIFS_VERSION="@0@"'.format(meson.project_version()),
  # Callbacks take parameters that they have no use for.
  '-Wno-unused-parameter',
  language: 'c',
)

# Older clang takes a variable that is there for its cleanup, such as a lock guard, for unused.
compiler = meson.get_compiler('c')
if compiler.get_id() == 'clang' and compiler.version().version_compare('< 15')
  add_project_arguments('-Wno-unused-variable', language: 'c')
endif

# For the product's source. With -Dwerror=true they are the type check.
strict_warnings = [
  '-Wconversion',
  '-Wsign-conversion',
  '-Wshadow',
  '-Wstrict-prototypes',
  '-Wmissing-prototypes',
  '-Wformat=2',
  '-Wundef',
  '-Wvla',
  '-Wwrite-strings',
]

core_dependencies = [
  dependency('glib-2.0', version: '>= 2.72', include_type: 'system'),
  dependency('threads'),
  dependency('libxxhash', version: '>= 0.8.0').partial_dependency(
    compile_args: true,
    includes: true,
  ),
  dependency('liblz4'),
  dependency('libzstd'),
]
# Only the program imports and exports, so libsifs does without these.
tar_dependencies = [dependency('libarchive', version: '>= 3.4'), dependency('zlib')]

subdir('src')

program = executable(
  'sifs',
  program_sources,
  c_args: strict_warnings,
  dependencies: [
    core,
    tar_dependencies,
    dependency('fuse3', version: '>= 3.14', include_type: 'system'),
    dependency('json-glib-1.0', include_type: 'system'),
  ],
  install: true,
)

# mount(8) looks for its helpers in /sbin alone.
prefix = get_option('prefix')
foreach name : ['mount.sifs', 'mount.fuse.sifs']
  install_symlink(
    name,
    pointing_to: prefix / get_option('bindir') / 'sifs',
    install_dir: prefix == '/usr/local' ? '/sbin' : get_option('sbindir'),
  )
endforeach
install_data(
  'src/cli/completion.bash',
  rename: 'sifs',
  install_dir: get_option('datadir') / 'bash-completion/completions',
)
install_data('docs/sifs-example.service', install_dir: get_option('datadir') / 'doc/sifs')
install_man('man/sifs.1', 'man/sifs.3', 'man/sifs-format.5', 'man/mount.sifs.8')

if get_option('tests')
  subdir('tests')
  subdir('tools/benchmark/programs')
endif
