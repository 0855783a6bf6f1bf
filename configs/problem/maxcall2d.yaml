defaults:
  - maxcall3d
  - _self_

option:
  process:
    spot: [90, 90]
