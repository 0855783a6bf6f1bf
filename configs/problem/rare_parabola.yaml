builder: adabatch.problems.rare_parabola
noise_variance: 0.25
known_noise: false
budget: 4000
