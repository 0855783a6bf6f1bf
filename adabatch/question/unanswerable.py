"""Questions that a study would answer wrongly, each with the way out.

A new study is refused. One that an earlier release stored goes on, and its check objects.
"""

from collections.abc import Collection, Iterator, Sequence

from adabatch._text import counted
from adabatch.question.estimands.share import Share
from adabatch.question.limits import Goal
from adabatch.space.domain import Domain
from adabatch.space.uncontrolled import Rows, Scattered, Uncontrolled

# A risk must be that of so many rows of data, or of so many draws of a sampler.
_LEAST_ROWS, _LEAST_DRAWS = 3, 50


def chosen_laws(names: Sequence[str]) -> Iterator[str]:
    """For a pick, given the inputs that have a law. Nobody may be able to set those."""
    if names:
        yield (
            f"A pick chooses a value of {', '.join(names)}, though that has a law, and holds only at that "
            "value. If nobody can set it, wrap its law in Random, as in adabatch.Random(law) or --random, "
            "and give the limit a probability. If you can set it, give it a plain range."
        )


def risks_beyond_the_data(
    domain: Domain, goals: Sequence[Goal], booleans: Collection[str] = ()
) -> Iterator[str]:
    """The mean of an output that is one of the `booleans` is a chance too."""
    levels = [
        edge.threshold
        for goal in goals
        for edge in goal.region.edges
        if isinstance(goal.estimand, Share) or (goal.plain and goal.estimand.output in booleans)
    ]
    if not (chances := [level for level in levels if 0 < level < 1]):
        return
    risk = min(*chances, *(1 - chance for chance in chances))
    for name, entry in zip(domain.names, domain.inputs, strict=True):
        if not (
            isinstance(entry, Uncontrolled) and isinstance(rows := entry.source, Rows) and entry.size > 1
        ):
            continue
        needed = (_LEAST_DRAWS if rows.drawn else _LEAST_ROWS) / risk
        if len(rows.values) < needed * (1 - 1e-9):
            others = "" if rows.drawn else ", or Random(Choice([...])) if it can take no other values"
            yield (
                f"A risk of {risk:.2g} is too small for the "
                f"{counted(len(rows.values), 'draw' if rows.drawn else 'observed value')} of {name}, as "
                f"nothing beyond those is allowed for: it needs {needed:,.0f}. Give Random a SciPy law that "
                f"is fitted to its tail{others}."
            )


def unbounded_conditions(domain: Domain) -> Iterator[str]:
    """For a worst case, which has no meaning unless every condition has two ends."""
    for name, entry in zip(domain.names, domain.inputs, strict=True):
        if isinstance(entry, Scattered) and not entry.scatter.bounded:
            cause = f"the scatter of {name} has no ends. Give it a bounded law, such as stats.uniform(-1, 2)"
        elif not isinstance(entry, Uncontrolled) or entry.size == 1:
            continue
        elif isinstance(entry.source, Rows):
            cause = (
                f"{name} is known only by some values, and others may lie beyond those. Give it a range, "
                "as in Random((low, high)), or list all its values in Random(Choice([...]))"
            )
        elif (law := entry.entry.law()) and not law.bounded:
            cause = f"the law of {name} has no ends. Give it a range, as in Random((low, high))"
        else:
            continue
        yield f"conditions=1 asks for the worst case, but {cause}. Or ask for a share, as conditions=0.99."
