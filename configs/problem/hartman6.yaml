builder: adabatch.problems.hartman6
noise_variance: 1.0
budget: 6000
c_bt: 3.33
T_sim: 0.05
levels: [5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 140, 180, 240, 300]
max_replicates: 300
