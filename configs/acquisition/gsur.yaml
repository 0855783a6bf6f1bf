name: gsur
rho: null
