option:
  _target_: adabatch.bermudan.Option
  payoff:
    _target_: adabatch.bermudan.GeometricPut
    strike: 100
  process:
    _target_: adabatch.bermudan.GeometricBrownian
    spot: [100, 100, 100, 100, 100]
    rate: 0.05
    volatility: 0.2
    dividend: 0.0
    correlation: 0.2
  maturity: 1.0
  dates: 10
budget: 2000
