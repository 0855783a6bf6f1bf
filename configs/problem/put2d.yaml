option:
  _target_: adabatch.bermudan.Option
  payoff:
    _target_: adabatch.bermudan.BasketPut
    strike: 40
  process:
    _target_: adabatch.bermudan.GeometricBrownian
    spot: [40, 40]
    rate: 0.06
    volatility: 0.2
    dividend: 0.0
    correlation: 0.0
  maturity: 1.0
  dates: 25
budget: 2000
initial_sites: 20
initial_replicates: 20
refit_every: 10
c_bt: 10
replicates: 20
levels: [20, 30, 40, 50, 60, 80, 120, 160]
min_replicates: 20
max_replicates: 160
