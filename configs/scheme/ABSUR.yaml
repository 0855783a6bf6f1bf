_target_: adabatch.schemes.ABSUR
T_sim: ${T_sim}
overhead: null
min_replicates: ${problem.min_replicates}
max_replicates: ${problem.max_replicates}
_acquisition: gsur  # unless the group names another
acquisition: ${oc.select:acquisition.name,${acquisition}}
rho: ${oc.select:acquisition.rho,null}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
