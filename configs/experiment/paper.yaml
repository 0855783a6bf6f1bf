# @package _global_
# The paper's Tables 2 and 3, and its sweeps over c_bt and T_sim. Type comparison=table2 to run only that.
hydra:
  mode: MULTIRUN
  sweeper:
    grids:
      - comparison: table2
        seeds: 50
        problem: branin,hartman6
        scheme: FB,ABSUR,RB,MLB,ADSA,DDSA
      - comparison: table2_large
        seeds: 50
        problem: hartman6
        budget: 30000
        initial_replicates: 50
        scheme: ABSUR,RB,MLB,ADSA,DDSA
      - comparison: table2_large
        seeds: 50
        problem: hartman6
        budget: 30000
        initial_replicates: 50
        scheme: FB
        scheme.replicates: 50,100,200
      - comparison: table3
        seeds: 50
        problem: branin_hetero
        scheme: FB,ABSUR,RB,MLB,ADSA,DDSA
        model: gp,tgp,hetgp
      - comparison: c_bt
        seeds: 20
        problem: branin
        scheme: ADSA,DDSA
        c_bt: 0.5,1,2.5,5,10,20,40,80
        problem.noise_variance: 0.01,0.25,1.0
      - comparison: T_sim
        seeds: 20
        problem: branin
        scheme: ABSUR
        T_sim: 0.0001,0.001,0.01,0.1,1,10
        problem.noise_variance: 0.01,0.25,1.0
