# Only tools/fuzz builds these, since they need clang and its flags.
fuzzers = [executable('make_seeds', 'make_seeds.c', dependencies: sim_disk, build_by_default: false)]
foreach name : ['archive', 'compress', 'index', 'journal', 'keys', 'log', 'manifest', 'store']
  fuzzers += executable(
    'fuzz_' + name,
    'fuzz_' + name + '.c',
    dependencies: sim_disk,
    link_args: '-fsanitize=fuzzer',
    build_by_default: false,
  )
endforeach
alias_target('fuzzers', fuzzers)
