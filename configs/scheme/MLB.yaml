_target_: adabatch.schemes.MLB
levels: ${problem.levels}
eta: 0.5
acquisition: ${oc.select:acquisition.name,${acquisition}}
rho: ${oc.select:acquisition.rho,null}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
