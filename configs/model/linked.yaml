_target_: adabatch.models.LinkedGP
_partial_: true
link: auto
kernel: matern52
mean: constant
prior: true
