builder: adabatch.problems.friedman12
noise_variance: 1.0
known_noise: false
budget: 6000
