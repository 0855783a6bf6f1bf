_target_: adabatch.models.StudentTGP
_partial_: true
kernel: rbf
mean: constant
prior: true
degrees_of_freedom: null
fit_to: replicates
