builder: adabatch.problems.transition
noise_variance: 0.01
known_noise: false
budget: 2000
