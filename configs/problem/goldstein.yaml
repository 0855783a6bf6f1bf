builder: adabatch.problems.goldstein
noise_variance: 1.0
known_noise: false
budget: 3000
