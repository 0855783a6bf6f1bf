# @package _global_
# Table 2: the schemes on Hartman.
seeds: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: hartman6
      scheme: FB,ABSUR,RB,MLB,ADSA,DDSA,MSA
