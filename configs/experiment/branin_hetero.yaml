# @package _global_
# Table 3: schemes and models under heavy-tailed, varying noise.
seeds: 50
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin_hetero
      scheme: FB,ABSUR,RB,MLB,ADSA,DDSA,MSA
      model: gp,tgp,hetgp
