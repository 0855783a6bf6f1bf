_target_: adabatch.schemes.cIMSPE
horizon: 3
acquisition: ${oc.select:acquisition.name,${acquisition}}
rho: ${oc.select:acquisition.rho,null}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
