option:
  _target_: adabatch.bermudan.Option
  payoff:
    _target_: adabatch.bermudan.BasketPut
    strike: 100
  process:
    _target_: adabatch.bermudan.Heston
    spot: 100
    rate: 0.05
    variance: 0.04
    kappa: 2.5
    theta: 0.04
    xi: 0.66
    rho: -0.8
    dividend: 0.0
  maturity: 1.0
  dates: 24
budget: 4000
