_target_: adabatch.schemes.ADSA
c_bt: ${c_bt}
test_points: null
acquisition: ${oc.select:acquisition.name,${acquisition}}
rho: ${oc.select:acquisition.rho,null}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
