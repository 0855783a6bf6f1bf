"""Which studies can advance in step, and how many seeds at a time."""

import math
from functools import partial

import torch

from adabatch import schemes
from adabatch.design import MOST_RAW
from adabatch.models import ReplicatedGP, StudentTGP
from adabatch.models.solvers.subset import LARGE
from adabatch.question.estimands.mean import Mean
from adabatch.question.regions import Level
from adabatch.schemes.ruled import RuledScheme
from adabatch.study.settings import Settings

_RULED = (schemes.FB, schemes.MLB, schemes.RB, schemes.ABSUR, schemes.ADSA, schemes.DDSA, schemes.FDSA)
# A seed works on about so many arrays of its draws, or of its sites, by its sites.
_ARRAYS = 4
# On a CPU a batch gains nothing once its arrays have left the cache. Set on branin and hartman6.
_CPU_BYTES = 2**27
_SHARE_OF_A_GPU = 0.5
# A kill loses the batch that is under way, and a slow simulator gains nothing from one.
_SECONDS_OF_CALLS = 120.0


def why_alone(settings: Settings, overlap: bool) -> str | None:
    """Why each seed must run by itself, if it must."""
    scheme = settings.scheme
    if type(scheme) not in _RULED or not isinstance(scheme, RuledScheme):
        return (
            f"the scheme is {type(scheme).__name__}, not one of {', '.join(own.__name__ for own in _RULED)}"
        )
    if scheme.needs_own_study:
        return scheme.needs_own_study
    if settings.model is None:
        return 'model="auto" chooses a model for each; "gp" and "tgp" advance together'
    model = partial(settings.model)
    if model.func not in (ReplicatedGP, StudentTGP):
        return 'of the models, only "gp" and "tgp" advance together'
    if not all(isinstance(model.keywords.get(part, ""), str) for part in ("kernel", "mean")):
        return "the model has a kernel or a mean of your own"
    goal = settings.modelled[0]
    if not settings.domain.freedom or goal.moving or type(goal.region) is not Level:
        return "the question is not where a mean crosses a fixed threshold"
    if goal.source or type(goal.estimand) is not Mean:
        return "the limit is not on the mean of one output"
    if settings.noise_free:
        return "a simulator without noise gets no replicates"
    if settings.tolerance is not None:
        return "a tolerance is tested on each one's own result"
    if overlap:
        return "with overlap, each round depends on timing"
    if settings.budget > MOST_RAW or settings.initial_design()[0] > LARGE:
        return f"the study is large, with over {MOST_RAW:,} calls or {LARGE:,} sites"
    return None


def batch_size(settings: Settings, seeds: int, seconds_a_call: float) -> int:
    """So that the batches are of like size, and each fits its device and is soon done."""
    scheme, (first, replicates) = settings.scheme, settings.initial_design()
    least = scheme.least_sites(first, first * replicates, settings.budget, settings.domain.freedom)
    # Rounds grow with the calls, so an adaptive design has about the root of the budget times a constant.
    sites = min(max(least, first + 2 * math.sqrt(settings.budget)), LARGE)
    draws = max(getattr(scheme, name, None) or 0 for name in ("candidates", "test_points")) or 1000
    each = 8 * _ARRAYS * (sites + settings.domain.dimension) * max(draws / 2, sites) + 12 * settings.budget
    room = _CPU_BYTES
    if settings.device.type != "cpu":
        room = int(_SHARE_OF_A_GPU * torch.cuda.get_device_properties(settings.device).total_memory)
    most = min(room / each, _SECONDS_OF_CALLS / max(seconds_a_call * settings.budget, 1e-9))
    return math.ceil(seeds / math.ceil(seeds / max(int(most), 1)))
