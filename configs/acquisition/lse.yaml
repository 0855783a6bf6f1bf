name: lse
rho: null  # sds to each side; 3
