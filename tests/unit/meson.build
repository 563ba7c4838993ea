# One Criterion program for each test_NAME.c, in alphabetical order.
unit_tests = [
  'backup',
  'backup_crash',
  'bad_sectors',
  'check',
  'damage',
  'damage_sweeps',
  'error',
  'fifo_buffer',
  'fs_content',
  'index',
  'index_files',
  'index_parts',
  'journal',
  'journal_crash',
  'journal_sharing',
  'options',
  'sim_disk',
  'soft_cache',
]

foreach name : unit_tests
  test(
    name,
    executable('test_' + name, 'test_' + name + '.c', dependencies: [core, criterion, sim_disk]),
    suite: 'unit',
    timeout: 600,
  )
endforeach

# These also need what is not in the core.
foreach name, extra : {
  'activity': declare_dependency(
    sources: files('../../src/fuse/activity.c', '../../src/fuse/activity_paths.c'),
  ),
  'library': declare_dependency(link_with: api_library),
  'library_syncs': declare_dependency(link_with: api_library),
}
  test(
    name,
    executable('test_' + name, 'test_' + name + '.c', dependencies: [extra, core, criterion]),
    suite: 'unit',
    timeout: 600,
  )
endforeach
