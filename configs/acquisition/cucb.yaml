name: cucb
rho: null  # adapts each round; 1.96 is the straddle rule
