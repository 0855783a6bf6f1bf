"""Settings as the JSON that a journal holds, and back. Code is noted by name, never stored."""

import dataclasses
import json
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from adabatch.models import LinkedGP
from adabatch.models.selection.contest import MODELS
from adabatch.question.cost import is_same_cost
from adabatch.records.journal import JournalError
from adabatch.records.question import READERS, holds_code
from adabatch.space.laws import Law
from adabatch.study.settings import SCHEMES, OnArrays, Settings

_CLASSES = {name: model.func for name, model in MODELS.items()} | {"linked": LinkedGP}
_READERS: dict[str, Callable[[Any], Any]] = READERS | {
    "scheme": lambda scheme: SCHEMES[scheme["name"]](**scheme["options"]),
    "model": lambda model: (
        partial(_CLASSES[model["name"]], **model["options"]) if "options" in model else model["name"]
    ),
    "measure": lambda laws: laws and [law and Law.restore(law) for law in laws],
    "noise_variance": lambda noise: dict(noise) if isinstance(noise, list) else noise,
}
# Two runs of a sampler that keeps its own generator agree on each moment within this share of the sd.
_SAMPLING_SLACK = 0.06


def describe(settings: Settings) -> dict[str, Any]:
    """All that decides a study's course, but for its budget and tolerance, which may change."""
    noise = settings.noise_variance
    description = settings.describe() | {
        "scheme": _describe_scheme(settings.scheme),
        "model": _describe_model(settings.model),
        "noise_variance": sorted(noise.items()) if isinstance(noise, dict) else noise,
        "measure": settings.measure.describe(),
    }
    if callable(feasible := description["feasible"]):
        description["feasible"] = {
            "code": "function",
            "share": round(settings.measure.mass, 3) if settings.measure.has_quantiles else _opaque(feasible),
        }
    stored: dict[str, Any] = json.loads(json.dumps(description, default=_opaque))
    return stored


def _opaque(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    value = value.function if isinstance(value, OnArrays) else value
    value = value.func if isinstance(value, partial) else value
    return {"code": getattr(value, "__name__", type(value).__name__)}


def _describe_scheme(scheme: Any) -> Any:
    name = type(scheme).__name__
    options = {field.name: getattr(scheme, field.name) for field in dataclasses.fields(scheme)}
    return {"name" if SCHEMES.get(name) is type(scheme) else "code": name, "options": options}


def _describe_model(model: Any) -> Any:
    if model is None:
        return {"name": "auto"}
    model = partial(model)
    names = [name for name, known in _CLASSES.items() if model.func is known]
    return {"name": names[0], "options": model.keywords} if names else model


def restore(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `Study` for stored settings, with `given` ones in their place."""
    kept = {name: value for name, value in stored.items() if name not in given}
    if missing := [name for name, value in kept.items() if holds_code(value)]:
        raise JournalError(
            f"This study's {' and '.join(missing)} is Python code, which a journal does not hold. "
            f"Pass it again: Study.load(path, {missing[0]}=...)."
        )
    return {
        name: _READERS[name](value) if name in _READERS else value for name, value in kept.items()
    } | given


def differences(stored: dict[str, Any], settings: Settings) -> list[str]:
    """A phrase for each setting that differs. A stored scheme or model may leave its defaults out."""
    full = dict(stored)
    if not holds_code(stored["scheme"]):
        full["scheme"] = json.loads(json.dumps(_describe_scheme(_READERS["scheme"](stored["scheme"]))))
    if list(stored["model"]) == ["name"]:
        full["model"] = _describe_model(MODELS.get(stored["model"]["name"]))
    if is_same_cost(stored["minimize"], settings.cost):
        full["minimize"] = describe(settings)["minimize"]
    return _differences(full, describe(settings), "")


def _differences(stored: dict[str, Any], current: dict[str, Any], prefix: str) -> list[str]:
    found = []
    for name in stored.keys() | current.keys():
        there: Any = stored.get(name)
        here: Any = current.get(name)
        if name in ("moments", "correlations", "quantiles") and there is None:  # Older formats lack them.
            continue
        if name == "correlations" and np.shape(there) == np.shape(here):
            if (np.abs(np.subtract(there, here)) > _SAMPLING_SLACK).any():
                found.append(f"{prefix[:-1]} gives draws with other correlations here")
            continue
        if name == "moments" and np.shape(there) == np.shape(here):
            if (np.abs(np.subtract(there, here)) > _SAMPLING_SLACK * np.array(here)[1]).any():
                found.append(f"{prefix[:-1]} gives draws of another law here")
            continue
        if name == "measure" and isinstance(there, list) and isinstance(here, list):
            there, here = (dict(zip(map(str, range(len(laws))), laws, strict=True)) for laws in (there, here))
        if name == "bounds" and [row[0] for row in there] == [row[0] for row in here]:
            there, here = (_by_input(rows) for rows in (there, here))
        if isinstance(there, dict) and isinstance(here, dict):
            if there.get("name") == here.get("name"):
                found += _differences(there, here, prefix if name == "options" else f"{prefix}{name}.")
                continue
            there, here = (value.get("name", value.get("code")) for value in (there, here))
        if there != here:
            found.append(f"{prefix}{name} is {there!r} there and {here!r} here")
    return sorted(found)


def _by_input(rows: list[list[Any]]) -> dict[str, Any]:
    """Data is known by a checksum, as it is too long to show."""

    def entry(own: list[Any]) -> Any:
        law = own[2].get("random") if len(own) > 2 else None
        if law and "columns" in law:
            return f"data with the checksum {zlib.crc32(json.dumps(law).encode()):08x}"
        return law or own

    return {key if isinstance(key, str) else ",".join(key): entry(own) for key, *own in rows}
