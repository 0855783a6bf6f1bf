# @package _global_
# Table 3: schemes and models under heavy-tailed, varying noise.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin_hetero
      scheme: FB,ABSUR,RB,MLB,ADSA,DDSA,MSA
      model: gp,tgp,hetgp
      seed: range(50)
