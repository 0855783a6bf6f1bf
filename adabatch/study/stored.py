"""Settings as the JSON that a journal holds, and back. Code is noted by name, never stored."""

import dataclasses
import json
from functools import partial
from typing import Any

import scipy.stats

from adabatch.records.journal import JournalError
from adabatch.space.measure import IndependentMeasure, Measure, SampledMeasure
from adabatch.study.settings import MODELS, SCHEMES, OnArrays, Settings
from adabatch.target.moving import NearOptimum, Quantile

_THRESHOLDS: dict[str, Any] = {"NearOptimum": NearOptimum, "Quantile": Quantile}
# These may change when a study resumes, or are described in another form.
_UNDESCRIBED = ("domain", "budget", "tolerance", "device")


def describe(settings: Settings) -> dict[str, Any]:
    """All that decides a study's course, but for its budget and tolerance, which may change."""
    domain, noise = settings.domain, settings.noise_variance
    description = {
        "bounds": list(zip(domain.names, domain.low.tolist(), domain.high.tolist(), strict=True)),
        "threshold": _describe_fields(settings.threshold, _THRESHOLDS),
        "scheme": _describe_fields(settings.scheme, SCHEMES),
        "model": _describe_model(settings.model),
        "noise_variance": noise.function if isinstance(noise, OnArrays) else noise,
        "measure": _describe_measure(settings.measure),
    }
    description |= {k: v for k, v in vars(settings).items() if k not in (*description, *_UNDESCRIBED)}
    stored: dict[str, Any] = json.loads(json.dumps(description, default=_opaque))
    return stored


def _opaque(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    value = value.func if isinstance(value, partial) else value
    return {"code": getattr(value, "__name__", type(value).__name__)}


def _describe_fields(value: Any, known: dict[str, Any]) -> Any:
    if not dataclasses.is_dataclass(value):
        return value
    name = type(value).__name__
    options = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"name" if known.get(name) is type(value) else "code": name, "options": options}


def _describe_model(model: Any) -> Any:
    model = partial(model)
    for name, known in MODELS.items():
        if model.func is known.func:
            return {"name": name, "options": model.keywords}
    return model


def _describe_measure(measure: Measure) -> Any:
    if isinstance(measure, SampledMeasure):
        return {"code": "sampler"}
    if not isinstance(measure, IndependentMeasure):
        return None

    def describe_law(law: Any) -> Any:
        name = getattr(getattr(law, "dist", None), "name", "")
        if type(getattr(scipy.stats, name, None)) is not type(getattr(law, "dist", law)) or law is None:
            return law
        return {"name": name, "args": law.args, "options": law.kwds}

    return [describe_law(law) for law in measure.distributions]


def frozen_distribution(name: str, /, *args: Any, **options: Any) -> Any:
    """A continuous distribution of `scipy.stats`, by name."""
    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise ValueError(f"measure names {name!r}, which is not a continuous distribution of scipy.stats.")
    return family(*args, **options)


def _holds_code(value: Any) -> bool:
    if isinstance(value, dict):
        return "code" in value or _holds_code(list(value.values()))
    return isinstance(value, list) and any(map(_holds_code, value))


def limits(records: list[dict[str, Any]]) -> dict[str, Any]:
    """The budget and the tolerance that a journal's records end with."""
    last = next(record for record in reversed(records) if "budget" in record)
    return {"budget": last["budget"], "tolerance": last["tolerance"]}


def restore(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `Study` for stored settings, with `given` ones in their place."""
    if missing := [name for name, value in stored.items() if name not in given and _holds_code(value)]:
        raise JournalError(
            f"This study's {' and '.join(missing)} is Python code, which a journal does not hold. "
            f"Pass it again: Study.load(path, {missing[0]}=...)."
        )
    readers = {
        "bounds": lambda rows: {name: (low, high) for name, low, high in rows},
        "threshold": lambda t: _THRESHOLDS[t["name"]](**t["options"]) if isinstance(t, dict) else t,
        "scheme": lambda scheme: SCHEMES[scheme["name"]](**scheme["options"]),
        "model": lambda model: partial(MODELS[model["name"]].func, **model["options"]),
        "measure": lambda laws: (
            laws
            and [law and frozen_distribution(law["name"], *law["args"], **law["options"]) for law in laws]
        ),
    }
    kept = {name: value for name, value in stored.items() if name not in given}
    return {name: readers[name](value) if name in readers else value for name, value in kept.items()} | given


def differences(stored: dict[str, Any], current: dict[str, Any], prefix: str = "") -> list[str]:
    """A phrase for each setting that differs."""
    found = []
    for name in stored.keys() | current.keys():
        there, here = stored.get(name), current.get(name)
        if isinstance(there, dict) and isinstance(here, dict):
            if there.get("name") == here.get("name"):
                found += differences(there, here, prefix if name == "options" else f"{prefix}{name}.")
                continue
            there, here = (value.get("name", value.get("code")) for value in (there, here))
        if there != here:
            found.append(f"{prefix}{name} is {there!r} there and {here!r} here")
    return sorted(found)
