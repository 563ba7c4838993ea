sweep = executable(
  'sweep',
  'main.c',
  'model.c',
  'program.c',
  'recovery.c',
  'state.c',
  'sweep.c',
  'workload.c',
  c_args: strict_warnings,
  dependencies: sim_disk,
)

test('crashes', sweep, args: ['crashes', '--points', '20000'], suite: 'crash', timeout: 900)
test('faults', sweep, args: ['faults', '--points', '6000'], suite: 'crash', timeout: 900)
