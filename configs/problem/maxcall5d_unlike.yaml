defaults:
  - maxcall5d
  - _self_

option:
  process:
    volatility: [0.08, 0.16, 0.24, 0.32, 0.4]
