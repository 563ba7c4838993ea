# Every test_NAME.py here is a test. After adding one, reconfigure.
mount_tests = run_command(
  'sh', '-c', 'cd "$0" && ls | sed -n "s/^test_\\(.*\\)\\.py$/\\1/p"', meson.current_source_dir(),
  check: true,
).stdout().split()

foreach name : mount_tests
  test(
    name,
    python,
    args: files('test_' + name + '.py'),
    env: {'SIFS': meson.project_build_root() / 'sifs', 'PYTHONDONTWRITEBYTECODE': '1'},
    depends: program,
    suite: name in ['install', 'stress'] ? ['mount', name] : 'mount',
    timeout: 900,
  )
endforeach
