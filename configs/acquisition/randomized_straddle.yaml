name: randomized_straddle
rho: null
