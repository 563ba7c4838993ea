# The simulated disk: #include "support/sim_disk.h".
sim_disk = declare_dependency(
  link_with: static_library(
    'sim_disk',
    'sim_calls.c',
    'sim_disk.c',
    'sim_tree.c',
    c_args: strict_warnings,
    include_directories: '..',
    dependencies: core,
  ),
  include_directories: '..',
  dependencies: core,
)
