# @package _global_
# Design size against the noise level.
seeds: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin
      scheme: ABSUR,RB,MLB,ADSA,DDSA
      problem.noise_variance: 0.015625,0.0625,0.25,1.0,4.0
