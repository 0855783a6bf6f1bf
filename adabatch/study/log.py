"""Which of a study's sites a model sees as they are, and which pooled."""

import numpy as np
import torch

from adabatch._checks import Array, IntArray
from adabatch.answers.streams import Stream
from adabatch.design import Design, locate
from adabatch.models import cells
from adabatch.models.correction import Correction
from adabatch.models.surrogate import Surrogate
from adabatch.outputs.outliers import ordinary_range
from adabatch.question.limits import Goal
from adabatch.records.question import RESULT
from adabatch.space.cube import Layout
from adabatch.study.settings import Settings


def with_unasked_rows_pooled(
    settings: Settings, goal: Goal, design: Design, asked: Array
) -> tuple[Design, IntArray | None]:
    """The design to fit and, unless that is the one given, where each site went: -1 if it was left out.

    The *log* is the sites that the study did not ask for. Those that it did follow the log's cells.
    """
    if len(design) <= cells.LARGE_LOG:
        return design, None
    own = locate(asked, design.sites) >= 0
    if np.count_nonzero(~own) <= cells.LARGE_LOG:
        return design, None
    pooling = cells.Pooling(
        design.take(np.flatnonzero(~own)) if own.any() else design,
        goal.thresholds if settings.conditions is None else None,
        settings.domain,
        Layout(settings.domain.box, settings.exploring.warps),
        torch.empty(0, dtype=torch.float64, device=settings.device),
        settings.rng(RESULT, Stream.CELLS),
    )
    if (found := pooling.pooled(settings.noise_in(goal, design).exact, len(design))) is None:
        return design, None
    pooled, places = found[0], np.empty(len(design), dtype=np.int64)
    places[~own], places[own] = found[1], len(pooled) + np.arange(np.count_nonzero(own))
    return pooled.merge(design.take(np.flatnonzero(own))), places


def correction_by(settings: Settings, goal: Goal, model: Surrogate, rows: Design) -> Correction | None:
    """Of a fit to cells, for answers about fixed limits. Penalties and typos would swamp the rows' means."""
    thresholds = goal.thresholds if settings.conditions is None else None
    if thresholds is None or np.isfinite(ordinary_range(rows, thresholds)).any():
        return None
    return Correction.of(model, rows, settings.rng(RESULT, Stream.CELLS))
