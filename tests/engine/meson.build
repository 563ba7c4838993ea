test(
  'engine',
  executable(
    'test_engine',
    'rig.c',
    'test_faults.c',
    'test_fs_stress.c',
    'test_full_disk.c',
    'test_lessons.c',
    'test_operations.c',
    'test_power_cuts.c',
    'test_random.c',
    'test_store_stress.c',
    dependencies: [criterion, sim_disk],
  ),
  suite: 'unit',
  timeout: 900,
)
