builder: adabatch.problems.queue
noise_variance: 1.0
known_noise: false
budget: 3000
