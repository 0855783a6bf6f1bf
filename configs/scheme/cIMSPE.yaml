_target_: adabatch.schemes.cIMSPE
horizon: 3
acquisition: ${acquisition.name}
rho: ${acquisition.rho}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
