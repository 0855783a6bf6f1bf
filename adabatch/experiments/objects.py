"""From a composed config to the objects that it names."""

import builtins
import dataclasses
import difflib
import importlib
import inspect
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from adabatch._checks import accepts, flag
from adabatch.problems import Problem
from adabatch.problems.measured import from_table
from adabatch.question.limits import Above, Below
from adabatch.question.options import Highest, Lowest
from adabatch.records.question import DEFAULTS
from adabatch.simulators import Command
from adabatch.space.inputs import Choice, Integer, Real
from adabatch.space.laws import frozen_distribution
from adabatch.space.uncontrolled import Random
from adabatch.tables.observed import read_observed

_KINDS = ("builder", "table", "function", "command", "option")


def check_keys(config: dict[str, Any], known: Iterable[str], prefix: str = "") -> None:
    """Refuse a misspelt key, which Hydra lets through in a file or after a `+`."""
    known = list(known)
    for key in config:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f"Did you mean {prefix}{close[0]}?" if close else f"The keys are {', '.join(known)}."
            raise ValueError(f"{prefix}{key} is not a config key. {hint}")


def check_arguments(function: Any, given: Iterable[str], prefix: str) -> None:
    """Refuse those that the function does not take."""
    for name in given:
        if not accepts(function, name):
            taken = inspect.signature(function).parameters
            raise ValueError(
                f"{prefix}{name} is not an argument of {getattr(function, '__name__', function)}, which "
                f"takes {', '.join(taken) or 'none'}."
            )


def criterion_node(node: dict[str, Any]) -> dict[str, Any]:
    """A criterion is built anew from each round's model, so its file need not say `_partial_`."""
    return {"_partial_": True} | node


def locate(path: Any, key: str) -> Any:
    """The object named `module.name`, `module:name` or `module.Class.method`, or a built-in."""

    # Hydra's `get_object` logs its errors, and cannot see a module that a function of its name hides.
    def owner(name: str) -> Any:
        try:
            return importlib.import_module(name) if name else builtins
        except ModuleNotFoundError as error:
            parent, _, last = name.rpartition(".")
            if not f"{name}.".startswith(f"{error.name}.") or not hasattr(found := owner(parent), last):
                raise
            return getattr(found, last)

    parent, _, name = str(path).replace(":", ".").rpartition(".")
    try:
        return getattr(owner(parent), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise ValueError(f"{key} is {path!r}, which cannot be imported as module.name: {error}") from None


def build(node: Any, key: str) -> Any:
    """Call each `_target_` with Hydra's `instantiate`, but with errors left as the target raised them."""

    def dotted(path: Any, key: str) -> str:
        """The path as Hydra spells it, which ends at a function that hides its module."""
        target = locate(path, key)
        parent, _, name = str(path).replace(":", ".").rpartition(".")
        return parent if "." in parent and locate(parent, key) is target else f"{parent or 'builtins'}.{name}"

    def located(node: Any, key: str) -> Any:
        if isinstance(node, list):
            return [located(item, f"{key}.{index}") for index, item in enumerate(node)]
        if not isinstance(node, dict):
            return node
        if "_target_" not in node:
            return {name: located(value, f"{key}.{name}") for name, value in node.items()}
        node = criterion_node(node) if key == "scheme.acquisition" else node
        # Other keys that begin with an underscore are the user's notes.
        special = ("_args_", "_partial_", "_recursive_", "_convert_")
        kept = {name: value for name, value in node.items() if name in special or not name.startswith("_")}
        return located(kept, key) | {"_target_": dotted(node["_target_"], f"{key}._target_")}

    if not isinstance(node, dict) or "_target_" not in node:
        # A group's file must be a mapping, also where the setting is one word.
        return "auto" if node == {"name": "auto"} else node
    try:
        built = instantiate({"_convert_": "all"} | located(node, key))
    except InstantiationException as error:
        cause = error.__cause__ or ValueError(f"{key}: {error}")
    else:
        # A journal knows our models by the function of a plain partial, not of Hydra's subclass.
        return partial(built.func, *built.args, **built.keywords) if node.get("_partial_") else built
    raise cause


def _declared(node: Any, key: str) -> Any:
    """Inputs or limits, with each mapping such as `{integer: [1, 12]}` or `{below: 5}` as its object."""
    if isinstance(node, list):
        return [_declared(item, key) for item in node]
    if not isinstance(node, dict) or "_target_" in node:
        return build(node, key)
    for word, kind in (("lowest", Lowest), ("highest", Highest)):
        if (
            list(node) == [word]
            and isinstance(node[word], list)
            and all(isinstance(name, str) for name in node[word])
        ):
            return kind(node[word])
    if list(node) == ["random"]:
        return Random(_declared(node["random"], f"{key}.random"))
    if isinstance(node.get("scatter"), dict) and "real" in node:
        node = node | {"scatter": _declared(node["scatter"], f"{key}.scatter")}
    head = next((key for key in ("real", "integer", "choice", "name", "above", "below") if key in node), "")
    first, options = node.get(head), {name: value for name, value in node.items() if name != head}
    if (
        head in ("real", "integer")
        and isinstance(first, list)
        and all(not isinstance(v, dict | list) for v in options.values())
    ):
        return (Real if head == "real" else Integer)(*first, **options)
    if head == "choice" and isinstance(first, list) and not options:
        return Choice(first)
    if head == "name" and isinstance(first, str):
        return frozen_distribution(first, **options)
    if head in ("above", "below") and isinstance(first, int | float):
        return (Above if head == "above" else Below)(first, **options)
    return {name: _declared(value, f"{key}.{name}") for name, value in node.items()}


def _input(name: str, node: Any) -> tuple[Any, Any]:
    """Dependent inputs are named with commas between, and their data may be a file's path."""
    entry = _declared(node, f"problem.bounds.{name}")
    if not isinstance(entry, Random):
        return name, entry
    names = tuple(word.strip() for word in name.split(","))
    return names, Random(read_observed(entry.law, names)) if isinstance(entry.law, str) else entry


def _measure(node: Any) -> Any:
    def law(entry: Any) -> Any:
        if isinstance(entry, dict) and "name" in entry:
            return frozen_distribution(entry["name"], **{key: v for key, v in entry.items() if key != "name"})
        return entry

    if isinstance(node, dict):
        return {name: law(entry) for name, entry in node.items()}
    if isinstance(node, list):
        return [law(entry) for entry in node]
    return node and locate(node, "problem.measure")


def kind_of(problem: dict[str, Any]) -> str:
    given = [kind for kind in _KINDS if problem.get(kind) is not None]
    if len(given) != 1:
        raise ValueError(
            f"problem must set exactly one of {', '.join(_KINDS)}; it sets {' and '.join(given) or 'none'}."
        )
    return given[0]


def is_family(problem: dict[str, Any]) -> bool:
    """Whether each seed gets a problem of its own."""
    if problem["builder"] is None or "seed" in (problem.get("arguments") or {}):
        return False
    return "seed" in inspect.signature(locate(problem["builder"], "problem.builder")).parameters


def _built(problem: dict[str, Any], seed: int) -> Problem:
    """That of a builder or a table."""
    noise = {} if problem["noise_variance"] is None else {"noise_variance": problem["noise_variance"]}
    if problem.get("table") is not None:
        if given := [name for name in ("bounds", "measure") if problem[name] is not None]:
            raise ValueError(f"problem.{given[0]} cannot stand beside a table, whose rows decide that.")
        if problem["threshold"] is None:
            raise ValueError("problem.threshold is not set: a table needs it.")
        return from_table(str(problem["table"]), problem["threshold"], **noise)
    builder, arguments = locate(problem["builder"], "problem.builder"), problem.get("arguments") or {}
    if not isinstance(arguments, dict):
        raise ValueError(
            f"problem.arguments is {arguments!r}: give each by name, as problem.arguments.NAME=1."
        )
    if noise.keys() & arguments.keys():
        raise ValueError("problem.arguments.noise_variance has a key of its own: set problem.noise_variance.")
    check_arguments(builder, arguments, "problem.arguments.")
    arguments = {name: build(value, f"problem.arguments.{name}") for name, value in arguments.items()}
    built = builder(**arguments, **noise, **{"seed": seed} if is_family(problem) else {})
    if not isinstance(built, Problem):
        raise TypeError(
            f"problem.builder returned a {type(built).__name__}, not an adabatch.problems.Problem."
        )
    return built


def level_set(
    problem: dict[str, Any], variables: dict[str, str] | None = None, seed: int = 0
) -> tuple[dict[str, Any], dict[str, Any], Problem | None]:
    """The keywords of the runner and of the study and, where the truth is known, the problem to score on.

    Args:
        variables: Those of the environment that the config reads, which a command then masks.
        seed: Chooses the problem of a family.
    """
    bounds = problem["bounds"]
    if isinstance(bounds, dict):
        bounds = dict(_input(name, entry) for name, entry in bounds.items())
    given = {
        "bounds": _declared(bounds, "problem.bounds") if isinstance(bounds, list) else bounds,
        "side": problem["side"],
        "measure": _measure(problem["measure"]),
    }
    given["threshold"] = _declared(problem["threshold"], "problem.threshold")
    given = {name: value for name, value in given.items() if value is not None}
    unlimited = str(given.get("threshold")).lower() == "none" and given.pop("threshold", None) is not None
    noise, kind, known = problem["noise_variance"], kind_of(problem), None
    simulate: Any
    if built := kind in ("builder", "table"):
        simulate = known = dataclasses.replace(_built(problem, seed), **given)
        if kind == "table":  # Where its rows scatter by themselves, the variance is not known.
            noise = known.noise_variance if known.noise is Problem.noise else None
        given = {name: getattr(known, name) for name in ("bounds", "threshold", "side", "measure")}
    else:
        if missing := [name for name in ("bounds", "threshold")[: 2 - unlimited] if name not in given]:
            raise ValueError(f"problem.{missing[0]} is not set: a function or a command needs it.")
        if kind == "function":
            simulate = locate(problem["function"], "problem.function")
        else:
            words = problem["command"]
            if isinstance(words, list) and any(isinstance(word, dict) for word in words):
                raise ValueError('problem.command: put quotes around each placeholder, as in "{load}".')
            simulate = Command(
                [str(word) for word in words] if isinstance(words, list) else words,
                problem["timeout"],
                env=variables,
            )
        if problem["truth"] is not None and not unlimited:
            known = Problem(locate(problem["truth"], "problem.truth"), **given)
    noise = locate(noise, "problem.noise_variance") if isinstance(noise, str) else noise
    names = problem["catch"] if isinstance(problem["catch"], list) else [problem["catch"]]
    running = {
        "simulate": simulate,
        "vectorized": built or problem["vectorized"],
        "catch": tuple(locate(name, "problem.catch") for name in names),
    }
    if feasible := problem.get("feasible"):
        given["feasible"] = (
            locate(feasible, "problem.feasible") if re.fullmatch(r"[\w.:]+", feasible) else feasible
        )
    given |= {name: problem[name] for name in DEFAULTS if problem.get(name) is not None}
    if isinstance(cost := given.get("minimize"), str) and re.fullmatch(r"[^\W\d]\w*([.:]\w+)+", cost):
        given["minimize"] = locate(cost, "problem.minimize")
    if unlimited:
        given["threshold"] = None
    scorable = isinstance(given["threshold"], int | float) and not feasible
    return (
        running,
        given | {"noise_variance": noise if flag(problem["known_noise"], "problem.known_noise") else None},
        known if scorable else None,
    )
