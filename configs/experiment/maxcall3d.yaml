# @package _global_
# Table 4: the max-call, by the paper's method.
seeds: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: maxcall3d
      pricing.control_variate: false
      pricing.symmetry: false
      scheme: FB,ABSUR,RB,MLB,ADSA,DDSA
