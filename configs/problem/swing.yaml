option:
  _target_: adabatch.bermudan.Option
  payoff:
    _target_: adabatch.bermudan.BasketPut
    strike: 100
  process:
    _target_: adabatch.bermudan.GeometricBrownian
    spot: [100]
    rate: 0.05
    volatility: 0.3
    dividend: 0.0
  maturity: 1.0
  dates: 50
  rights: 3
  refraction: 0.1
budget: 500
