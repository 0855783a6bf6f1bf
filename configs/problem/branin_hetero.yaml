defaults:
  - branin
  - _self_

builder: adabatch.problems.branin_hetero
known_noise: false
