"""Input constructors, through which Ax builds our criteria."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError

from adabatch.acquisition.integrated import EAVC, MILE, IntegratedSUR, TargetedIMSE, TruVar
from adabatch.acquisition.per_cost import AdaptiveBatchSUR, GainPerCost
from adabatch.acquisition.pointwise import (
    ContourEntropy,
    ContourUCB,
    ExpectedFeasibility,
    LevelSetAmbiguity,
    MisclassificationProbability,
    RandomizedStraddle,
)
from adabatch.acquisition.sur import GradientSUR
from adabatch.core.tensors import like
from adabatch.models.interop.ax import register_acquisitions
from adabatch.space.measure import sobol

_OF_A_POINT = (
    *(ContourUCB, RandomizedStraddle, LevelSetAmbiguity),
    *(MisclassificationProbability, ContourEntropy, ExpectedFeasibility, GradientSUR),
)
_INTEGRATED = (TargetedIMSE, IntegratedSUR, TruVar, MILE, EAVC)
_OF_REPLICATES = (AdaptiveBatchSUR, GainPerCost)
_REFERENCE_POINTS = 512


def _constructor(criterion: type) -> Callable[..., dict[str, Any]]:
    """It takes the criterion's own arguments, and what else of Ax's it must see."""
    own = inspect.signature(criterion).parameters

    def inputs(bounds: Any = None, constraints: Any = None, **given: Any) -> dict[str, Any]:
        if constraints:
            raise UnsupportedError(
                f"{criterion.__name__} seeks one contour, and takes no outcome constraints."
            )
        given["posterior_transform"] = _in_own_units(given.get("posterior_transform"))
        if criterion in _OF_REPLICATES and (bounds is not None or criterion is GainPerCost):
            raise UnsupportedError(
                f"{criterion.__name__} takes the replicates as a further column, for which Ax has no "
                "parameter. "
                "Use the criterion itself with fixed replicates, or optimize_site_and_replicates."
            )
        if criterion in _INTEGRATED and given.get("reference_points") is None:
            given["reference_points"] = _spread(bounds, given["model"])
        return {name: value for name, value in given.items() if value is not None}

    # BoTorch reads from the signature which of Ax's keywords to pass on.
    names = dict.fromkeys(["model", *own, "threshold", "posterior_transform", "bounds", "constraints"])
    keyword = inspect.Parameter.KEYWORD_ONLY
    signature = inspect.Signature([inspect.Parameter(name, keyword, default=None) for name in names])
    vars(inputs)["__signature__"] = signature
    return inputs


def _in_own_units(transform: Any) -> Any:
    """Ax negates a metric that is minimised, which would move the contour to minus the threshold."""
    if not isinstance(transform, ScalarizedPosteriorTransform) or transform.offset:
        return transform
    weights: Any = transform.weights
    if weights[weights != 0].abs().tolist() != [1]:
        return transform
    return ScalarizedPosteriorTransform(weights.abs()) if len(weights) > 1 else None


def _spread(bounds: list[tuple[float, float]] | None, model: Any) -> torch.Tensor:
    """Sobol points, to serve as references."""
    if bounds is None:
        raise ValueError("Give reference_points, or bounds to draw them from.")
    low, high = np.array(bounds, dtype=np.float64).T
    points = low + sobol(_REFERENCE_POINTS, len(low), np.random.default_rng(0)) * (high - low)
    return like(points, next(model.parameters(), torch.empty(0, dtype=torch.float64)))


for _criterion in (*_OF_A_POINT, *_INTEGRATED, *_OF_REPLICATES):
    acqf_input_constructor(_criterion)(_constructor(_criterion))
register_acquisitions(*_OF_A_POINT, *_INTEGRATED, *_OF_REPLICATES)
