name: entropy
rho: null
