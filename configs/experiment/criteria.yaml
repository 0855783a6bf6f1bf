# @package _global_
# Not the paper's: every criterion with fixed batches and, if it looks ahead, with adaptive ones, beside MSA.
seeds: 50
hydra:
  mode: MULTIRUN
  sweeper:
    grids:
      - comparison: sites
        problem: gp_draw
        scheme: ABSUR
        acquisition: gsur,timse,isur,truvar,mile,eavc
        T_sim: 0.003,0.01,0.03,0.1
      - comparison: sites
        problem: gp_draw
        problem.arguments.dimension: 3,4
        scheme: ABSUR
        acquisition: gsur,timse,isur
        T_sim: 0.003,0.03
      - comparison: criteria
        problem: gp_draw,branin,hartman6
        scheme: ABSUR
        acquisition: gsur,timse,isur,truvar,mile,eavc
      - comparison: criteria
        problem: gp_draw,branin,hartman6
        scheme: FB
        scheme.replicates: 50
        acquisition: cucb,randomized_straddle,lse,misclassification,entropy,feasibility,gsur,timse,isur,truvar,mile,eavc
      - comparison: criteria
        problem: gp_draw,branin,hartman6
        scheme: MSA
