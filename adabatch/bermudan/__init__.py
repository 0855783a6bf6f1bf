"""Bermudan options, priced by learning each date's exercise region as a level set."""

from adabatch.bermudan.option import Option
from adabatch.bermudan.payoffs import BasketPut, MaxCall
from adabatch.bermudan.policy import Policy
from adabatch.bermudan.pricing import Priced, price
from adabatch.bermudan.process import GeometricBrownian, Process

__all__ = ["BasketPut", "GeometricBrownian", "MaxCall", "Option", "Policy", "Priced", "Process", "price"]
