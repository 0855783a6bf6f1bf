# @package _global_
# Table 3: the one-call-a-round comparator.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: branin_hetero
      scheme: cIMSPE
      model: hetgp
      seed: range(5)
