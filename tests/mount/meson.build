# Every test_NAME.py here is a test. After adding one, reconfigure.
mount_tests = run_command(
  'sh', '-c', 'cd "$0" && ls | sed -n "s/^test_\\(.*\\)\\.py$/\\1/p"', meson.current_source_dir(),
  check: true,
).stdout().split()

# These start many processes or fill disks, which takes long under a sanitizer.
slow_tests = ['backup', 'commands', 'full_disk', 'manual', 'transfer']

foreach name : mount_tests
  suites = ['mount'] + (name in ['install', 'stress'] ? [name] : [])
  test(
    name,
    python,
    args: files('test_' + name + '.py'),
    env: {'SIFS': meson.project_build_root() / 'sifs', 'PYTHONDONTWRITEBYTECODE': '1'},
    depends: program,
    suite: suites + (name in slow_tests ? ['slow'] : []),
    timeout: 900,
  )
endforeach
