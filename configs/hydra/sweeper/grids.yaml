# Hydra's basic sweeper, which first checks all the jobs and leaves out those that have finished.
_target_: hydra_plugins.adabatch_sweeper.GridSweeper
max_batch_size: null
params: null  # values by key: every combination is run
grids: null  # a list of such, each on top of params: their union is run
