"""The scores that a job's `metrics` name."""

import inspect
import math
import re
import reprlib
import traceback
from collections.abc import Callable
from typing import Any

from adabatch._errors import UsageError
from adabatch.answers.result import Result
from adabatch.experiments.objects import locate
from adabatch.problems.base import Problem, Scorer

#: These need only the flags of the points that are said to be in the set.
OF_THE_SET = {
    "error_rate": Scorer.error_of,
    "f1": Scorer.f1_of,
    "precision": Scorer.precision_of,
    "recall": Scorer.recall_of,
}
_COVERAGE = "coverage"
_OWN = re.compile(r"\w+([.:]\w+)+")
_DEFAULT = ["error_rate", "f1"]


def metric_names(config: dict[str, Any]) -> list[str]:
    given = config.get("metrics", _DEFAULT)
    names = given if isinstance(given, list) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise UsageError(f"metrics is {given!r}: give a list of names, as in 'metrics=[error_rate,f1]'.")
    return list(dict.fromkeys(names))


def lacking(config: dict[str, Any], figures: dict[str, Any]) -> list[str]:
    """The metrics that were asked for by name, and that a scored run has no number for."""
    names = metric_names(config)
    asked = names != _DEFAULT and figures.get("error_rate") is not None
    return [name for name in names if asked and figures.get(name) is None]


def added(stored: dict[str, Any], again: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """These metrics of a finished run, from its repeat.

    Raises:
        UsageError: If the repeat went otherwise.
    """
    for key in ("calls", "sites", "rounds", "error_rate"):
        if not math.isclose(stored[key], again.get(key, math.nan), rel_tol=0.01 * (key == "error_rate")):
            raise UsageError(
                f"Seed {stored['seed']} was run again for {', '.join(names)}, but gave "
                f"{key}={again.get(key)}, not {stored[key]}. Has the code changed? The run is kept as it "
                "was: name another folder."
            )
    return {name: again[name] for name in names}


class Metrics:
    """Those of a config.

    Attributes:
        failure: What went wrong first with one of the user's own. Its cell then stays empty.
    """

    def __init__(self, config: dict[str, Any]) -> None:
        self.names = metric_names(config)
        self.are_default = self.names == _DEFAULT
        self._own = {name: _function(name) for name in self.names if _OWN.fullmatch(name)}
        self.failure: str | None = None
        built_in = [*OF_THE_SET, _COVERAGE]
        if unknown := [name for name in self.names if name not in (*built_in, *self._own)]:
            raise ValueError(
                f"{unknown[0]} is not a metric: choose from {', '.join(built_in)}, or name a function of "
                "your own as module.name."
            )

    def refuse_without_truth(self) -> None:
        """The default ones are just left out."""
        if not self.are_default:
            raise ValueError(
                "metrics are scores against the true set, which this problem does not have. It needs a "
                "builder, a table or problem.truth, with one number as its threshold and no problem.feasible."
            )

    def raise_any_failure(self) -> None:
        if self.failure:
            raise UsageError(f"{self.failure} The runs so far are stored: mend it, and run this again.")

    @property
    def of_the_set(self) -> list[str]:
        """A report's curves need the error rate, so it is always among them."""
        return [name for name in OF_THE_SET if name in (*self.names, "error_rate")]

    @property
    def need_results(self) -> bool:
        return any(name not in OF_THE_SET for name in self.names)

    def of_result(self, result: Result, problem: Problem, true_volume: float) -> dict[str, float]:
        """All but those `of_the_set`."""
        found = {name: self._own_score(name, result, problem) for name in self._own}
        if _COVERAGE in self.names:
            volume = result.volume()
            # The two volumes are sums in different orders.
            found[_COVERAGE] = float(volume.low - 1e-12 <= true_volume <= volume.high + 1e-12)
        return found

    def _own_score(self, name: str, result: Result, problem: Problem) -> float:
        try:
            value = self._own[name](result, problem)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[1:2]
            where = "".join(f", at line {frame.lineno} of {frame.filename}" for frame in place)
            trouble = f"raised {type(error).__name__}{where}: {str(error).removesuffix('.')}"
        else:
            plain = value.tolist() if hasattr(value, "tolist") else value
            if isinstance(plain, int | float):
                return float(plain)
            trouble = f"returned {reprlib.repr(value)}, not one number"
        self.failure = self.failure or f"The metric {name} {trouble}."
        return math.nan


def _function(name: str) -> Callable[[Result, Problem], Any]:
    function: Callable[[Result, Problem], Any] = locate(name, "A metric")
    try:
        inspect.signature(function).bind("result", "problem")
    except (TypeError, ValueError) as error:
        raise ValueError(f"The metric {name} must be a function of (result, problem): {error}.") from None
    return function
