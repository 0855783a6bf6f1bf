name: timse
rho: null
