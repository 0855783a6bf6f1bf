builder: adabatch.problems.four_branch
noise_variance: 0.25
known_noise: false
budget: 4000
