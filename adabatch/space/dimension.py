"""Few inputs or many, and the numbers of sites that follow.

With few, draws fill the space, and idle inputs cost too little to be worth seeking. With many:

- the lengthscales share a prior, idle inputs are sought, and the initial design is smaller;
- a rare set is sampled about its design points, and sites that surprise the fit are followed up;
- the search for a pick follows gradients.
"""

_FEW = 6
#: Of the initial design.
SITES_PER_INPUT = 10
# Enough of an initial design to show which of many inputs matter.
_SITES_PER_FURTHER_INPUT = 4
_TRUSTED_PER_INPUT, _TRUSTED_PER_IDLE_INPUT, _TRUSTED_PER_COEFFICIENT = 5, 2, 1.5


def are_many(inputs: int) -> bool:
    return inputs > _FEW


def sites_to_screen(inputs: int) -> int:
    """An initial design for a scheme that goes on to explore the inputs that matter."""
    few = min(inputs, _FEW)
    return SITES_PER_INPUT * few + _SITES_PER_FURTHER_INPUT * (inputs - few)


def sites_to_trust(inputs: int, active: int, coefficients: int | None) -> int:
    """The fewest for a fit's account of its own error. `coefficients` are those of its trend, if any."""
    usual = _TRUSTED_PER_INPUT * active + _TRUSTED_PER_IDLE_INPUT * (inputs - active)
    if not are_many(inputs) or coefficients is None:
        return usual
    return min(usual, max(_TRUSTED_PER_INPUT * _FEW, round(_TRUSTED_PER_COEFFICIENT * coefficients)))
