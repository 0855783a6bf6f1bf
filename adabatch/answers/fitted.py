"""One quantity's final model, with what the answers and the checks need beside it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from adabatch._checks import Array
from adabatch.models import SiteGP
from adabatch.models.selection.contest import Build, Contest
from adabatch.outputs.failures import Failures
from adabatch.outputs.profile import Kind
from adabatch.outputs.thresholds import Thresholds
from adabatch.question.belief import HonestBelief
from adabatch.question.limits import Goal
from adabatch.question.regions import Region
from adabatch.records.ledger import Snapshot


@dataclass(frozen=True)
class Fitted:
    """
    Attributes:
        choice: The contest that picked the model; `None` if the user named it.
        draws: Gives points from the measure.
    """

    goal: Goal
    model: SiteGP
    belief: HonestBelief
    books: Snapshot
    failures: Failures
    build: Build
    choice: Contest | None
    draws: Callable[[], Array]

    @cached_property
    def quick(self) -> HonestBelief:
        """The belief for integrals and pictures, which need it at very many points."""
        model, region = self.belief.model, self.belief.region

        def distance(mean: Array, sd: Array) -> Array:
            return abs(region.margin(mean) / sd)

        return self.belief.sketched(model.solver.sketch(model, self.model.subset(), self.draws(), distance))

    @cached_property
    def region(self) -> Region:
        """In the outputs' units."""
        return (
            self.belief.region.mapped(self.belief.model.output)
            if self.goal.thresholds is None
            else self.goal.region
        )

    @property
    def thresholds(self) -> Thresholds:
        return Thresholds.of(self.region)

    @cached_property
    def exact(self) -> bool:
        """Whether the outputs have no noise, by the user's word or by their replicates."""
        if self.model.learns_noise:
            return self.books.design.profile.kind is Kind.NOISE_FREE
        return not self.model.noise_variance(self.belief.model.sites).any()

    @cached_property
    def contest(self) -> Contest:
        return self.choice or Contest.hold(self.build)
