_target_: adabatch.schemes.RB
levels: ${problem.levels}
eta: 0.8
acquisition: ${acquisition.name}
rho: ${acquisition.rho}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
