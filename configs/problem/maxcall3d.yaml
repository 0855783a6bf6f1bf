option:
  _target_: adabatch.bermudan.Option
  payoff:
    _target_: adabatch.bermudan.MaxCall
    strike: 100
  process:
    _target_: adabatch.bermudan.GeometricBrownian
    spot: [90, 90, 90]
    rate: 0.05
    volatility: 0.2
    dividend: 0.1
    correlation: 0.0
  maturity: 3.0
  dates: 9
budget: 30000
initial_sites: 300
initial_replicates: 30
refit_every: 10
c_bt: 6.67
replicates: 30
levels: [20, 30, 40, 50, 80, 160, 240, 320, 480, 640]
min_replicates: 20
max_replicates: 640
