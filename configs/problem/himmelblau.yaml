builder: adabatch.problems.himmelblau
noise_variance: 1.0
known_noise: false
budget: 4000
