# @package _global_
# The chosen model beside the plain ones, on means that blow up, level off or jump.
seeds: 20
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      problem: queue,goldstein,arrhenius,transition,cliff,outbreak
      model: auto,gp,hetgp
