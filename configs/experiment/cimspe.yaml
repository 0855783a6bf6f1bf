# @package _global_
# Table 3: the one-call-a-round comparator.
seeds: 5
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin_hetero
      scheme: cIMSPE
      model: hetgp
