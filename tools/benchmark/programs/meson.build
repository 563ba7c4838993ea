# Only tools/bench builds these.
rocksdb = dependency('rocksdb', required: false, disabler: true, include_type: 'system')
lmdb = dependency('lmdb', required: false, disabler: true, include_type: 'system')
glib = dependency('glib-2.0', include_type: 'system')
workload = declare_dependency(sources: 'workload.c', dependencies: dependency('threads'))
engines = declare_dependency(
  sources: ['engine_library.c', 'engine_lmdb.c', 'engine_rocksdb.c', 'engine_store.c'],
  dependencies: [core, libsifs, lmdb, rocksdb],
)

foreach name, needs : {
  'engines': [workload, engines],
  'fileset': [workload, glib, libsifs],
  'floorfs': [glib, dependency('fuse3', include_type: 'system')],
  'onefile': [workload],
  'smallfiles': [workload],
}
  executable(
    name,
    name + '.c',
    c_args: strict_warnings,
    dependencies: needs,
    build_by_default: false,
  )
endforeach
