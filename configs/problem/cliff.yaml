builder: adabatch.problems.cliff
noise_variance: 0.09
known_noise: false
budget: 2000
