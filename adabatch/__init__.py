"""Level sets of noisy simulators, by Gaussian processes with adaptive replication.

Names load on first use, so that importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adabatch import acquisition, bermudan, models, plots, problems, schemes, simulators
    from adabatch.answers.result import Result
    from adabatch.batch import Batch
    from adabatch.outputs.items import Items
    from adabatch.question.limits import Above, Below
    from adabatch.question.moving import NearOptimum, Quantile
    from adabatch.question.options import Highest, Lowest
    from adabatch.records.journal import JournalError
    from adabatch.seeds.many import estimate_many
    from adabatch.space.inputs import Choice, Integer, Real
    from adabatch.space.uncontrolled import Random
    from adabatch.study.driver import estimate
    from adabatch.study.study import Study

__version__ = "0.1.0"
__all__ = [
    "Above",
    "Batch",
    "Below",
    "Choice",
    "Highest",
    "Integer",
    "Items",
    "JournalError",
    "Lowest",
    "NearOptimum",
    "Quantile",
    "Random",
    "Real",
    "Result",
    "Study",
    "acquisition",
    "bermudan",
    "estimate",
    "estimate_many",
    "models",
    "plots",
    "problems",
    "schemes",
    "simulators",
]

_HOMES = {
    **dict.fromkeys(("Above", "Below"), "question.limits"),
    **dict.fromkeys(("Choice", "Integer", "Real"), "space.inputs"),
    **dict.fromkeys(("Highest", "Lowest"), "question.options"),
    "Batch": "batch",
    "Items": "outputs.items",
    "JournalError": "records.journal",
    "NearOptimum": "question.moving",
    "Quantile": "question.moving",
    "Random": "space.uncontrolled",
    "Result": "answers.result",
    "Study": "study.study",
    "estimate": "study.driver",
    "estimate_many": "seeds.many",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"adabatch.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"adabatch.{name}")
    raise AttributeError(f"module 'adabatch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
