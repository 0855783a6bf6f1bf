"""Findings about the inputs that nobody controls."""

from collections.abc import Iterator, Sequence

import numpy as np

from adabatch._text import counted
from adabatch.answers.crashes import CrashRegion
from adabatch.answers.fitted import Fitted
from adabatch.question.estimands.share import Share
from adabatch.space.domain import Domain
from adabatch.space.uncontrolled import Rows, Uncontrolled

# A risk must be that of so many rows of data, or of so many draws of a sampler.
_LEAST_ROWS, _LEAST_DRAWS = 3, 50


def of_conditions(parts: Sequence[Fitted], crashes: Sequence[CrashRegion], domain: Domain) -> Iterator[str]:
    chances = [part.region.edges[0].threshold for part in parts if isinstance(part.goal.estimand, Share)]
    risk = min([0.5, *chances, *(1 - chance for chance in chances)])
    for name, entry in zip(domain.names, domain.inputs, strict=True):
        if not (chances and isinstance(entry, Uncontrolled) and isinstance(rows := entry.source, Rows)):
            continue
        if (
            risk * len(rows.values) < (_LEAST_DRAWS if rows.drawn else _LEAST_ROWS)
            and rows.inputs[0] is entry.entry
        ):
            yield (
                f"A risk of {risk:.2g} is too small for the "
                f"{counted(len(rows.values), 'draw' if rows.drawn else 'observed value')} of {name}: nothing "
                "beyond those is allowed for. Give it a SciPy law, fitted to its tail."
            )
    for part in parts:
        if isinstance(share := part.goal.estimand, Share) and not share.misses_and_meets and part.exact:
            tied = np.count_nonzero(part.told.design.means == share.level.threshold)
            if tied > 1:
                yield (
                    f"At {tied:,} sites the output equals the limit of {share.level.threshold:g}, and a "
                    "smooth model cannot tell which side those are on. Return a margin that goes on past the "
                    "limit, or put the limit between two of the values."
                )
    for region in crashes:
        crash = region.crash
        settled = not region.unknown and all(
            isinstance(part.goal.estimand, Share) and not part.goal.estimand.misses_and_meets
            for part in parts
            if part.goal.limited
        )
        if settled:
            continue
        what = "Calls always fail" if crash.estimand is None else f"An output is {crash.output}"
        advice = ' Say crashes="outside" if a crash is a miss.' if region.unknown else ""
        yield (
            f"{what} {region.place}. Under a probability or conditions that counts as a "
            f"{'pass' if crash.holds else 'miss'}. A mean, or the chance of a pass/fail output, leaves such "
            f"calls out, unless they are most of a design's. The interval does not allow for that.{advice}"
        )
