# Measured values as the truth. Setting problem.table chooses this file.
table: ???
budget: 200
