"""Rules for where to simulate next, and how many times."""

from adabatch.schemes.absur import ABSUR
from adabatch.schemes.base import Proposal, Scheme
from adabatch.schemes.cimspe import cIMSPE
from adabatch.schemes.levels import FB, MLB, RB
from adabatch.schemes.msa import MSA
from adabatch.schemes.round import Round
from adabatch.schemes.stepwise import ADSA, DDSA, FDSA

__all__ = ["ABSUR", "ADSA", "DDSA", "FB", "FDSA", "MLB", "MSA", "RB", "Proposal", "Round", "Scheme", "cIMSPE"]
