name: eavc
rho: null
