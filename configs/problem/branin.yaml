builder: adabatch.problems.branin
noise_variance: 1.0
budget: 2000
c_bt: 10
T_sim: 0.01
levels: [5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 140, 180, 240, 300]
max_replicates: 200
