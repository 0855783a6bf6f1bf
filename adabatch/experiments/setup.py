"""What a job's checked config builds, for one seed or for many."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from adabatch import bermudan
from adabatch._checks import Array, whole
from adabatch._errors import mistakes
from adabatch.answers.result import Result
from adabatch.experiments.metrics import Metrics
from adabatch.experiments.objects import build, is_family, level_set
from adabatch.problems import Problem
from adabatch.study.driver import arguments_of_estimate
from adabatch.study.settings import Settings


@dataclass(frozen=True)
class Setup:
    """
    Attributes:
        keywords: Those that a study and an option share.
        labels: What `result.json` says that the job ran.
        kind: Of the problem.
        variables: Those of the environment that the config reads.
    """

    config: dict[str, Any]
    keywords: dict[str, Any]
    labels: dict[str, Any]
    kind: str
    folder: Path
    variables: dict[str, str]

    @cached_property
    def metrics(self) -> Metrics:
        return Metrics(self.config)

    @cached_property
    def is_family(self) -> bool:
        return is_family(self.config["problem"])

    def labels_after(self, earlier: dict[str, Any] | None = None) -> dict[str, Any]:
        """Its labels or, for a folder that has some, those with this job's metrics added."""
        own = earlier or self.labels | {"family": self.is_family}
        return own | {"metrics": list(dict.fromkeys([*own.get("metrics", ()), *self.metrics.names]))}

    def level_set(self, seed: int) -> tuple[dict[str, Any], Problem | None]:
        """The arguments of `estimate` and, if the truth is known, the problem to score on."""
        running, defining, known = level_set(self.config["problem"], self.variables, seed)
        own = {name: self.config[name] for name in ("tolerance", "workers", "journal")}
        own["same_simulator"] = self.config.get("same_simulator", False)
        return arguments_of_estimate(**running, **defining, **self.keywords, **own), known

    def truth_to_draw(self, known: Problem | None) -> Callable[[Array], Array] | None:
        """A table has none between its rows."""
        return known.truth if known and self.kind != "table" else None

    def price(self, seed: int, progress: bool | None) -> bermudan.Priced:
        keywords: dict[str, Any] = self.keywords | {"seed": seed}
        with mistakes(ValueError, TypeError):
            option = build(self.config["problem"]["option"], "problem.option")
            sites, replicates = keywords["initial_sites"], keywords["initial_replicates"]
            from_problem = not {"initial_sites", "initial_replicates"} & set(self.labels["overrides"])
            if (
                from_problem
                and sites
                and replicates
                and 3 * sites * replicates > whole(keywords["budget"], "budget")
            ):
                keywords |= {"initial_sites": None, "initial_replicates": None}
            return bermudan.price(option, **keywords, **self.config["pricing"], progress=progress)


def fits_of(result: Result, settings: Settings) -> dict[str, Any]:
    """The raw parameters of the first limit's model, and of the `others`."""
    models = {part.goal.estimand: part.model for part in result.parts + result.unlimited}
    saved = [models[goal.estimand].saved() for goal in settings.asked or settings.modelled]
    return {"hyperparameters": saved[0], "others": saved[1:]}
