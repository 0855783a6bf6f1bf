_target_: adabatch.schemes.FDSA
c_bt: ${c_bt}
test_points: null
multiple_of: 1
