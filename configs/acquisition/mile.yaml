name: mile
rho: null  # sds by which a point is surely in the set; 1.96
