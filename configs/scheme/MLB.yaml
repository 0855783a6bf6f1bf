_target_: adabatch.schemes.MLB
levels: ${problem.levels}
eta: 0.5
acquisition: ${acquisition.name}
rho: ${acquisition.rho}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
