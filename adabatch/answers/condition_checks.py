"""Findings about the inputs that nobody controls."""

from collections.abc import Iterator, Sequence

from adabatch.answers.crashes import CrashRegion
from adabatch.answers.fitted import Fitted
from adabatch.question.estimands.share import Share


def of_conditions(parts: Sequence[Fitted], crashes: Sequence[CrashRegion]) -> Iterator[str]:
    for region in crashes:
        crash = region.crash
        settled = not region.unknown and all(
            isinstance(part.goal.estimand, Share) and not part.goal.estimand.misses_and_meets
            for part in parts
            if part.goal.limited
        )
        if settled or crash.estimand is not None:
            continue
        advice = ' Say crashes="outside" if a crash is a miss.' if region.unknown else ""
        yield (
            f"Calls always fail {region.place}. Under a probability or conditions that counts as a "
            f"{'pass' if crash.holds else 'miss'}. A mean, or the chance of a pass/fail output, leaves such "
            f"calls out, unless they are most of a design's. The interval does not allow for that.{advice}"
        )
