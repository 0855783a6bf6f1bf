"""Bermudan options, priced by learning each date's exercise region as a level set."""

from adabatch.bermudan.heston import Heston
from adabatch.bermudan.option import Option
from adabatch.bermudan.payoffs import BasketPut, GeometricPut, MaxCall
from adabatch.bermudan.policy import Policy
from adabatch.bermudan.priced import Priced
from adabatch.bermudan.pricing import price
from adabatch.bermudan.process import GeometricBrownian, Process

__all__ = [
    "BasketPut",
    "GeometricBrownian",
    "GeometricPut",
    "Heston",
    "MaxCall",
    "Option",
    "Policy",
    "Priced",
    "Process",
    "price",
]
