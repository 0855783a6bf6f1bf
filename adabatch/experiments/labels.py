"""What a job says that it ran, and the name that a sweep gives its folder. It loads no torch."""

import copy
import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from adabatch._config_keys import ignored
from adabatch._secrets import slow_digest

# A wheel carries the configs inside the package; a checkout has them beside it.
PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
GROUPS = ("scheme", "model", "acquisition", "optimizer")
# These change how a job runs, but not what it finds for a seed.
_INCIDENTAL = ("journal", "progress", "same_simulator", "workers", "seeds", "metrics")
_VARIABLE = re.compile(r"oc\.env:\s*['\"]?(\w+)")
_PLAIN_OVERRIDE = re.compile(r"[\w.]+=[\w.+-]{1,24}", re.ASCII)
_LONGEST_NAME = 100
_DEFAULT = "default"


def variables_in(config: Any) -> dict[str, str]:
    """The environment variables that a composed config reads."""
    names = _VARIABLE.findall(str(OmegaConf.to_container(config)))
    return {name: os.environ[name] for name in sorted(names) if os.environ.get(name)}


def has_many_seeds(config: Any, hydra: Any) -> bool:
    """A `seed` that is typed narrows a config that has `seeds`."""
    return config.get("seeds") is not None and "seed" not in _overridden(hydra)


def with_its_model(config: Any, hydra: Any) -> Any:
    """The default model is `auto` for a user's own simulator, as in `estimate`. Test problems keep `gp`."""
    problem = OmegaConf.to_container(config.problem)
    own = isinstance(problem, dict) and (problem.get("function") or problem.get("command"))
    if not own or not names_no_model(hydra) or config.model != _model_file("gp"):
        return config
    if any(key.startswith("model.") for key in _overridden(hydra)):
        return config
    config = copy.deepcopy(config)
    config.model = _model_file("auto")
    return config


def _model_file(name: str) -> Any:
    return OmegaConf.load(CONFIGS / "model" / f"{name}.yaml")


def names_no_model(hydra: Any) -> bool:
    return bool(hydra.runtime.choices["model"] == _DEFAULT)


def labels_of(config: Any, hydra: Any) -> dict[str, Any]:
    """The names of what ran, the flattened `settings`, and which of them the user set as `overrides`."""
    choices = hydra.runtime.choices
    names = {group: choices[group] for group in ("problem", *GROUPS)}
    names["scheme"] = str(config.scheme.get("_target_", choices["scheme"])).rpartition(".")[2]
    if names_no_model(hydra):
        names["model"] = config.model.get("name", "gp")
    if names["acquisition"] == _DEFAULT:
        names["acquisition"] = config.acquisition.name
    settings = _settings(config) | names
    if has_many_seeds(config, hydra):
        del settings["seed"]
    return {
        "problem": names["problem"],
        "scheme": names["scheme"],
        "model": names["model"],
        "seed": settings.get("seed"),
        "settings": settings,
        "overrides": _overridden(hydra),
    }


def folder_name(*, _root_: Any) -> str:
    """The resolver for `hydra.sweep.subdir`: a job's overrides, and then a digest of all its settings.

    Equal settings get the folder that they had before, however they were spelt.
    """
    hydra = _root_.hydra
    config = OmegaConf.masked_copy(_root_, [key for key in _root_ if key != "hydra"])
    settings = labels_of(with_its_model(config, hydra), hydra)["settings"]
    ending = digest(settings)
    if earlier := sorted(Path(hydra.sweep.dir).glob(f"*{ending}")):
        return earlier[0].name
    words = [override.lstrip("+") for override in _overrides(hydra)]
    telling = deciding(settings)
    shown = [word for word in words if _PLAIN_OVERRIDE.fullmatch(word) and word.partition("=")[0] in telling]
    return ",".join([*sorted(shown), ""])[:_LONGEST_NAME] + ending


def deciding(settings: dict[str, Any]) -> dict[str, Any]:
    """Those that make one job differ from another. A report prices every scheme's calls by `T_sim`."""
    left_out = ignored(settings) - {"T_sim", "problem.T_sim"}
    return {key: value for key, value in settings.items() if key not in left_out}


def _overrides(hydra: Any) -> list[str]:
    """As they were typed. Reading them from the config would resolve them."""
    typed: Any = OmegaConf.to_container(hydra.overrides.task)
    return list(typed)


def _overridden(hydra: Any) -> list[str]:
    return [override.partition("=")[0].lstrip("+~") for override in _overrides(hydra)]


def _settings(config: Any) -> dict[str, Any]:
    """A command, and any text that comes from the environment, stay as they were written.

    A digest of that environment then tells apart the runs that differ only in it, and one of a table
    those that differ only in its content.
    """
    written = dict(_leaves(OmegaConf.to_container(config)))
    # A journal's path may be made from the folder's name, which is made from the settings.
    lasting = OmegaConf.merge(config, {"journal": None})
    resolved = dict(_leaves(OmegaConf.to_container(lasting, resolve=True, throw_on_missing=True)))
    kept = [key for key in resolved if key not in _INCIDENTAL and not key.endswith("_partial_")]
    variables = variables_in(config)
    settings = {}
    for key in kept:
        value = resolved[key]
        private = any(secret in text for text in _texts(value) for secret in variables.values())
        settings[key] = written.get(key) if private or key == "problem.command" else value
    if used := {name: value for name, value in variables.items() if name in _VARIABLE.findall(str(settings))}:
        settings["environment"] = slow_digest(json.dumps(used))
    if (table := Path(str(resolved.get("problem.table") or ""))).is_file():
        with table.open("rb") as file:
            settings["problem.table_digest"] = hashlib.file_digest(file, "sha256").hexdigest()[:10]
    return settings


def _leaves(node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(node, dict):
        yield key.lstrip("."), node
        return
    for name, child in node.items():
        yield from _leaves(child, f"{key}.{name}")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _texts(part)


def digest(settings: dict[str, Any]) -> str:
    # Read back so, 10 and 10.0 are one value.
    alike = json.loads(json.dumps(deciding(settings)), parse_float=lambda text: _whole_if_so(float(text)))
    return hashlib.sha256(json.dumps(alike, sort_keys=True).encode()).hexdigest()[:10]


def _whole_if_so(number: float) -> float:
    return int(number) if number.is_integer() else number
