_target_: adabatch.schemes.FB
replicates: ${problem.replicates}
acquisition: ${acquisition.name}
rho: ${acquisition.rho}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
