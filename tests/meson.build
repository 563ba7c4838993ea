criterion = dependency('criterion', required: false, disabler: true)

subdir('support')
subdir('unit')
