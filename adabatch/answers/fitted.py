"""One limit's final model, with what the answers and the checks need beside it."""

from dataclasses import dataclass
from functools import cached_property

from adabatch.models import SiteGP
from adabatch.models.choice import Build, Contest
from adabatch.models.ties import noise_free
from adabatch.records.ledger import Snapshot
from adabatch.target.belief import Belief
from adabatch.target.level import Level
from adabatch.target.limits import Goal


@dataclass(frozen=True)
class Fitted:
    """`choice` is the contest that picked the model; `None` if the user named it."""

    goal: Goal
    model: SiteGP
    belief: Belief
    books: Snapshot
    build: Build
    choice: Contest | None

    @cached_property
    def threshold(self) -> float:
        """In the outputs' units."""
        fixed = self.goal.fixed
        return float(self.belief.model.output(self.belief.level.threshold)) if fixed is None else fixed

    @cached_property
    def exact(self) -> bool:
        """Whether the outputs have no noise, by the user's word or by their replicates."""
        if self.model.learns_noise:
            return noise_free(self.books.design)
        return not self.model.noise_variance(self.belief.model.sites).any()

    @cached_property
    def contest(self) -> Contest:
        return self.choice or Contest.hold(self.build)

    @cached_property
    def alternatives(self) -> list[tuple[float, Belief]]:
        """What the fit takes as known, varied: its link's ends, and the choice among close rivals."""
        models = self.model.alternatives() + (self.choice.rivals() if self.choice else [])
        scale = max(1.0, sum(weight for weight, _ in models))
        return [
            (weight / scale, Belief(m, Level(float(m.latent(self.threshold)), self.goal.sign)))
            for weight, m in models
        ]
