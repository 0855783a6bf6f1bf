"""A put under Heston by QuantLib, to judge ours. Its times are whole days of a 360-day year."""

import QuantLib as ql


def heston_put(option, nodes=(400, 400, 200)):
    """The value and the delta: by finite differences on so many times, prices and variances, or for one date
    by the closed form, which gives no delta.
    """
    process, today, days = option.process, ql.Date(1, 1, 2030), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    if any(abs(360 * time - round(360 * time)) > 1e-6 for time in option.schedule.times):
        raise ValueError("The dates must be whole days of a 360-day year.")
    dates = [today + round(360 * time) for time in option.schedule.times[1:]]
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (process.rate, process.dividend)
    )
    spot, variance = process.spot
    terms = variance, process.kappa, process.theta, process.xi, process.rho
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *terms))
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, option.payoff.strike)
    if len(dates) == 1:
        put = ql.VanillaOption(payoff, ql.EuropeanExercise(dates[0]))
        put.setPricingEngine(ql.AnalyticHestonEngine(model))
        return put.NPV(), None
    put = ql.VanillaOption(payoff, ql.BermudanExercise(dates))
    put.setPricingEngine(ql.FdHestonVanillaEngine(model, *nodes))
    return put.NPV(), put.delta()
