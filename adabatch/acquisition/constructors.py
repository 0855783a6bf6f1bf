"""Input constructors, through which Ax builds our criteria."""

from typing import Any

import numpy as np
import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from torch import Tensor

from adabatch.acquisition.base import Weight
from adabatch.acquisition.integrated import IntegratedSUR, TargetedIMSE
from adabatch.acquisition.pointwise import (
    ContourEntropy,
    ContourUCB,
    ExpectedFeasibility,
    MisclassificationProbability,
)
from adabatch.acquisition.sur import AdaptiveBatchSUR, GradientSUR
from adabatch.core.tensors import like
from adabatch.models.interop.ax import register_acquisitions
from adabatch.models.likelihoods.noise import NoiseVariance
from adabatch.space.measure import sobol

_POINTWISE = (
    ContourUCB,
    MisclassificationProbability,
    ContourEntropy,
    ExpectedFeasibility,
    GradientSUR,
    AdaptiveBatchSUR,
)
_INTEGRATED = (TargetedIMSE, IntegratedSUR)
register_acquisitions(*_POINTWISE, *_INTEGRATED)


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


@acqf_input_constructor(*_POINTWISE)
def _pointwise_inputs(
    model: Model,
    threshold: float = 0.0,
    weight: Weight = None,
    rho: float | None = None,
    width: float | None = None,
    replicates: float | None = None,
    noise_variance: NoiseVariance = None,
    simulation_cost: float | None = None,
    overhead: float | None = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    options = _given(rho=rho, width=width, replicates=replicates, noise_variance=noise_variance)
    costs = _given(simulation_cost=simulation_cost, overhead=overhead)
    return {
        "model": model,
        "threshold": threshold,
        "weight": weight,
        "X_pending": X_pending,
        **options,
        **costs,
    }


@acqf_input_constructor(*_INTEGRATED)
def _integrated_inputs(
    model: Model,
    bounds: list[tuple[float, float]] | None = None,
    reference_points: Tensor | None = None,
    threshold: float = 0.0,
    weight: Weight = None,
    replicates: float = 1,
    noise_variance: NoiseVariance = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    """Without reference points, 512 Sobol points of the bounds serve."""
    if reference_points is None:
        if bounds is None:
            raise ValueError("Give reference_points, or bounds to draw them from.")
        low, high = np.array(bounds, dtype=np.float64).T
        points = low + sobol(512, len(low), np.random.default_rng(0)) * (high - low)
        reference_points = like(points, next(model.parameters(), torch.empty(0, dtype=torch.float64)))
    options = _given(weight=weight, noise_variance=noise_variance, X_pending=X_pending)
    return (
        _given(model=model, reference_points=reference_points, threshold=threshold, replicates=replicates)
        | options
    )
