name: feasibility
rho: null
