"""One limit's final model, with what the answers and the checks need beside it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from adabatch._checks import Array
from adabatch.models import SiteGP
from adabatch.models.selection.contest import Build, Contest
from adabatch.outputs.profile import Kind
from adabatch.question.belief import Belief
from adabatch.question.level import Level
from adabatch.question.limits import Goal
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
    belief: Belief
    books: Snapshot
    build: Build
    choice: Contest | None
    draws: Callable[[], Array]

    @cached_property
    def quick(self) -> Belief:
        """The belief for integrals and pictures, which need it at very many points."""
        model, level = self.belief.model, self.belief.level
        sketch = model.solver.sketch(
            model, self.model.subset(), self.draws(), lambda *at: abs(level.depth(*at))
        )
        return Belief(model, level, sketch)

    @cached_property
    def threshold(self) -> float:
        """In the outputs' units."""
        fixed = self.goal.fixed
        return float(self.belief.model.output(self.belief.level.threshold)) if fixed is None else fixed

    @cached_property
    def exact(self) -> bool:
        """Whether the outputs have no noise, by the user's word or by their replicates."""
        if self.model.learns_noise:
            return self.books.design.profile.kind is Kind.NOISE_FREE
        return not self.model.noise_variance(self.belief.model.sites).any()

    @cached_property
    def contest(self) -> Contest:
        return self.choice or Contest.hold(self.build)

    @cached_property
    def alternatives(self) -> list[tuple[float, Belief]]:
        """What the fit takes as known, varied: its link's ends, and the choice among close rivals."""
        models = self.model.reduced().alternatives() + (self.choice.rivals() if self.choice else [])
        scale = max(1.0, sum(weight for weight, _ in models))
        return [
            (
                weight / scale,
                self.quick.varied(Belief(m, Level(float(m.latent(self.threshold)), self.goal.sign))),
            )
            for weight, m in models
        ]
