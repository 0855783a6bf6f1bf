_target_: adabatch.schemes.MSA
growth: 0.15
round_size: null
keep: 0.7
max_sites: 2000
multiple_of: 1
