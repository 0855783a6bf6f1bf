_target_: adabatch.models.ReplicatedGP
_partial_: true
kernel: rbf
mean: constant
prior: true
site_noise: true
