"""The initial design, which needs no model."""

from dataclasses import replace

import numpy as np

from adabatch._checks import Array
from adabatch.design import locate
from adabatch.outputs.profile import Kind
from adabatch.records.books import Books
from adabatch.records.plans import State
from adabatch.records.question import INITIAL
from adabatch.study.settings import Settings

# The first stage runs this many of its sites twice.
_PAIRS = 5
# A pass/fail study starts with up to this share of its budget, one call a site.
_PASS_FAIL_SHARE, _MOST_PASS_FAIL_SITES = 1 / 8, 300


def initial_round(settings: Settings, books: Books, wanted: int) -> tuple[Array, np.ndarray, State] | None:
    """Sites, counts and the next state, or `None` once a model can take over.

    Where replicates may be wasted, a first stage shows whether they are: a simulator without noise then
    gets none, and one whose outputs are pass or fail gets more sites instead.

    Args:
        wanted: The calls that idle workers are waiting for.
    """
    ledger, state, measure = books.ledger, books.state, settings.measure
    (sites, replicates), waiting = settings.initial_design(), len(ledger.waiting())
    designs = [part.design() for part in books.ledgers]
    known = min(map(len, designs))

    def more_sites(n: int, state: State) -> tuple[Array, np.ndarray, State] | None:
        points = measure.spread(n, settings.rng(INITIAL, ledger.asked))
        points = points[locate(ledger.sites, points) < 0] if settings.noise_free else points
        return (points, np.ones(len(points)), state) if len(points) else None

    if waiting and not ledger.rounds and (not known or (2 * known < sites and waiting > ledger.calls)):
        return more_sites(wanted, state)
    # If it all failed the same sites are tried again, so that a mended simulator clears their name.
    if not known or (not ledger.asked and known < sites):
        points = measure.spread(sites - known, settings.rng(INITIAL))
        unsure = settings.initial_replicates is None and settings.noise_variance is None
        if not (unsure and settings.scheme.starts_in_stages and replicates > 1):
            return points, np.full(len(points), replicates), state
        return points, 1 + (np.arange(len(points)) < _PAIRS), replace(state, starting=True)
    kinds = {design.profile.kind for design in designs}
    if not state.starting or kinds == {Kind.NOISE_FREE}:
        return None
    state = replace(state, starting=False)
    if kinds == {Kind.TWO_VALUES}:
        total = min(
            max(sites * replicates // 2, _PASS_FAIL_SHARE * settings.budget),
            max(_MOST_PASS_FAIL_SITES, sites),
        )
        return more_sites(int(total) - ledger.asked, state) if total >= ledger.asked + 1 else None
    points, counts = ledger.by_site(np.arange(ledger.asked))
    missing = np.maximum(replicates - counts[:sites], 0)
    return (points[:sites], missing, state) if missing.any() else None
