defaults:
  - put1d
  - _self_

option:
  maturity: 2.0
  dates: [0.1, 0.25, 0.5, 1.5, 1.75, 2.0]
