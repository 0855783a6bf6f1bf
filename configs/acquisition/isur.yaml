name: isur
rho: null
