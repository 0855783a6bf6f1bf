# @package _global_
# FB's replicates, at three budgets.
seeds: 5
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: hartman6
      scheme: FB
      scheme.replicates: 10,20,50,100,200
      budget: 6000,20000,50000
