# @package _global_
# The batch factor of ADSA and DDSA.
seeds: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin
      scheme: ADSA,DDSA
      c_bt: 0.5,1,2.5,5,10,20,40,80
      problem.noise_variance: 0.01,0.25,1.0
