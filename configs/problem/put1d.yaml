defaults:
  - put2d
  - _self_

option:
  process:
    spot: [40]
