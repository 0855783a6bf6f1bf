"""What a job's checked config builds, for one seed or for many."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adabatch import bermudan
from adabatch._checks import whole
from adabatch._errors import mistakes
from adabatch.answers.result import Result
from adabatch.experiments.objects import build, level_set
from adabatch.problems import Problem
from adabatch.simulators.runner import Runner
from adabatch.study.driver import arguments_of_estimate, runner_for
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

    def level_set(self) -> tuple[Runner, dict[str, Any], Problem | None]:
        """The runner, the arguments of `estimate` and, if the truth is known, the problem to score on."""
        running, defining, known = level_set(self.config["problem"], self.variables)
        own = {name: self.config[name] for name in ("tolerance", "workers", "journal")}
        own["same_simulator"] = self.config.get("same_simulator", False)
        given = arguments_of_estimate(**running, **defining, **self.keywords, **own)
        return runner_for(given), given, known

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
