# @package _global_
# Table 2: the schemes on Hartman with 30,000 calls.
seeds: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: hartman6
      budget: 30000
      initial_replicates: 50
      problem.replicates: 50
      scheme: FB,ABSUR,RB,MLB,ADSA,DDSA,MSA
