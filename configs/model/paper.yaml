# The paper's GP: zero mean, plain maximum likelihood and one noise variance.
defaults:
  - gp
  - _self_

kernel: rbf
mean: zero
prior: false
site_noise: false
