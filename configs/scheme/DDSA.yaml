_target_: adabatch.schemes.DDSA
c_bt: ${c_bt}
test_points: null
acquisition: ${acquisition.name}
rho: ${acquisition.rho}
optimizer: ${optimizer.name}
candidates: ${optimizer.candidates}
multiple_of: 1
