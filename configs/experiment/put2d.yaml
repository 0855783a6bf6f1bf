# @package _global_
# Table 4: the basket put, by the paper's method.
seeds: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: put2d
      pricing.control_variate: false
      pricing.symmetry: false
      scheme: FB,ABSUR,RB,MLB,ADSA,DDSA
      model: gp,tgp
