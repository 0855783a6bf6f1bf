name: misclassification
rho: null
