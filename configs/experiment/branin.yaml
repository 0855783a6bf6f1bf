# @package _global_
# Table 2: the schemes on Branin.
seeds: 50
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin
      scheme: FB,ABSUR,RB,MLB,ADSA,DDSA,MSA
