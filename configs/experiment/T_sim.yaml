# @package _global_
# ABSUR's cost of a call.
seeds: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin
      scheme: ABSUR
      T_sim: 0.0001,0.001,0.01,0.1,1,10
      problem.noise_variance: 0.01,0.25,1.0
