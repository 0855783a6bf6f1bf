_target_: adabatch.schemes.ABSUR
T_sim: ${T_sim}
overhead: null
min_replicates: ${problem.min_replicates}
max_replicates: ${problem.max_replicates}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
