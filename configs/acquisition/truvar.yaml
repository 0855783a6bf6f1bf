name: truvar
rho: null  # sds to each side; 3
