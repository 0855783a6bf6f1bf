"""Differences from a baseline, paired over the seeds that two settings share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from adabatch.reporting._groups import Group, Problem, split, varies
from adabatch.reporting._quantities import RANKING
from adabatch.reporting._statistics import Estimate, estimate, holm, p_value

Baseline = Mapping[str, object]


@dataclass(frozen=True)
class Contest:
    """The settings that were given one task.

    Attributes:
        ranked: The best first, by their `means`.
        means: Of `quantity`, over the seeds that all have if those are two or more.
        baseline: One of them.
        named: Whether the user chose it. If not it is the best.
    """

    ranked: list[Group]
    means: dict[Group, float]
    quantity: str
    baseline: Group
    named: bool

    def differences(
        self, quantity: str, baseline: Group | None = None
    ) -> dict[Group, tuple[Estimate, float]]:
        """Each other setting's mean less the baseline's, and its adjusted p-value.

        A baseline that was chosen for being the best could have been any, so then all pairs count as tests.
        """
        n = len(self.ranked)
        tests = n - 1 if self.named and baseline is None else math.comb(n, 2)
        base = (baseline := baseline or self.baseline).by_seed(quantity)
        found = {
            group: estimate(
                [own - base[seed] for seed, own in group.by_seed(quantity).items() if seed in base]
            )
            for group in self.ranked
            if group is not baseline
        }
        adjusted = holm([p_value(own) for own in found.values()], tests).tolist()
        return {group: (own, p) for (group, own), p in zip(found.items(), adjusted, strict=True)}


def contests(problem: Problem, baseline: Baseline | None = None) -> list[Contest]:
    """One for each variant of the problem that has rivals.

    Raises:
        ValueError: If the baseline matches several settings of one.
    """
    found = []
    for groups in problem.variants():
        quantity = next((name for name in RANKING if any(group.values(name) for group in groups)), "")
        means = _means([group for group in groups if group.values(quantity)], quantity)
        ranked = sorted(means, key=means.__getitem__, reverse=quantity == "value")
        # Groups that differ only in keys that they ignore are one rival.
        ranked = [same[0] for same in split(ranked, problem.name_of)]
        chosen = [group for group in ranked if baseline and matches(group, baseline)]
        if len(chosen) > 1:
            apart = [key for key in ("scheme", "model", *problem.keys) if varies(chosen, key)]
            raise ValueError(
                f"The baseline {_written(baseline)} matches {len(chosen)} settings of {problem.name}. "
                f"Name their {' and '.join(apart)} too, "
                f"as with one more --baseline {apart[0]}={chosen[0].text(apart[0])}."
            )
        if len(ranked) > 1:
            found.append(Contest(ranked, means, quantity, (chosen or ranked)[0], bool(chosen)))
    return found


def _means(groups: Sequence[Group], quantity: str) -> dict[Group, float]:
    """A setting that lacks a hard seed must not gain by that."""
    values = {group: group.by_seed(quantity) for group in groups}
    shared = set.intersection(*map(set, values.values())) if values else set()
    return {
        group: fmean(own[seed] for seed in (shared if len(shared) > 1 else own))
        for group, own in values.items()
    }


def matches(group: Group, baseline: Baseline) -> bool:
    def same(key: str, wanted: object) -> bool:
        value = group.settings.get(key)
        try:
            return float(str(wanted)) == value or _text(wanted) == _text(value)
        except ValueError:
            return _text(wanted) == _text(value)

    return all(key in group.settings and same(key, wanted) for key, wanted in baseline.items())


def _text(value: object) -> str:
    return str(value).casefold().replace(" ", "")


def refuse_an_absent(baseline: Baseline, problems: Sequence[Problem]) -> None:
    groups = [group for problem in problems for group in problem.groups if group.runs]
    if any(matches(group, baseline) for group in groups):
        return
    taken = {key: dict.fromkeys(g.text(key) for g in groups if key in g.settings) for key in baseline}
    hints = [
        f"{key} is {' or '.join(own)}" if own else f"no run has the key {key}" for key, own in taken.items()
    ]
    raise ValueError(f"The baseline {_written(baseline)} matches no setting: {'; '.join(hints)}.")


def _written(baseline: Baseline | None) -> str:
    return " ".join(f"{key}={value}" for key, value in (baseline or {}).items())
