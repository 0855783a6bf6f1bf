_target_: adabatch.schemes.RB
levels: ${problem.levels}
eta: 0.8
acquisition: ${oc.select:acquisition.name,${acquisition}}
rho: ${oc.select:acquisition.rho,null}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
