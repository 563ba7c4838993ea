criterion = dependency('criterion', required: false, disabler: true)
if get_option('b_sanitize') == 'thread'
  criterion = declare_dependency(dependencies: criterion, sources: 'support/criterion_under_tsan.c')
endif
python = find_program('python3', required: false, disabler: true)

subdir('support')
subdir('unit')
subdir('engine')
subdir('crash')
subdir('fuzz')
subdir('mount')
