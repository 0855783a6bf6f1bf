_target_: adabatch.models.HeteroskedasticGP
_partial_: true
kernel: rbf
mean: constant
prior: true
