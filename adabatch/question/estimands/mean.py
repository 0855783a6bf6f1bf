"""The mean of an output."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from adabatch.question.estimands.base import Estimand

if TYPE_CHECKING:
    from adabatch.question.belief import Belief
    from adabatch.question.posterior import Posterior


@dataclass(frozen=True)
class Mean(Estimand):
    plain = True

    @property
    def name(self) -> str:
        return self.output or "f"

    @property
    def key(self) -> str:
        return self.output

    def belief(self, posterior: "Posterior") -> "Belief":
        return posterior
