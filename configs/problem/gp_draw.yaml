# A family: each seed gets another path of a GP.
builder: adabatch.problems.gp_draw
arguments:
  dimension: 2
  lengthscale: 0.25
  kernel: rbf
  volume: 0.3
noise_variance: 0.25
budget: 2000
