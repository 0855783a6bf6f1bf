# @package _global_
# ABSUR's cap on replicates, from 1% of the budget to all of it.
seeds: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin
      scheme: ABSUR
      scheme.max_replicates: 20,50,100,200,500,2000
      problem.noise_variance: 0.01,0.25,1.0
