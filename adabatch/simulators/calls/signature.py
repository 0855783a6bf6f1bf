"""Reading from a function's signature how it takes its inputs."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Any

from adabatch.simulators.calls.inputs import Inputs

# Stands for the whole point among the arguments. No parameter can have this name.
POINT = "<point>"

_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
_ANYTHING = inspect.signature(lambda *args, **kwargs: None)


@dataclass(frozen=True)
class Convention:
    """The arguments to pass by position and by keyword, each `POINT`, an input's name or "rng"."""

    positional: tuple[str, ...]
    keywords: tuple[str, ...]

    def __contains__(self, name: str) -> bool:
        return name in self.positional or name in self.keywords

    def call(self, function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
        keywords = {name: arguments[name] for name in self.keywords}
        return function(*[arguments[name] for name in self.positional], **keywords)

    def fits(self, signature: Signature) -> bool:
        try:
            signature.bind(*self.positional, **dict.fromkeys(self.keywords))
        except TypeError:
            return False
        return True


def convention(simulate: Callable[..., Any], inputs: Inputs) -> Convention:
    """How to call the function: with one array if it can take that, and otherwise by name."""
    if inspect.iscoroutinefunction(simulate):
        raise TypeError("simulate is a coroutine function: wrap it in a function that calls asyncio.run.")
    inner = _signature(simulate, follow_wrapped=True)
    outer = _signature(simulate, follow_wrapped=False)
    array, named = _as_array(inner), _by_name(inner, inputs)
    # `f(policy)` fits both ways, and an array that holds a choice's index is of no use to it.
    lone = len(inputs.names) == 1 and inputs.kinds[0] is not float and inputs.names[0] in _parameters(inner)
    if (lone or not array.fits(inner)) and named.fits(inner) and named.fits(outer):
        return named
    # A decorator may supply arguments of the function that it wraps, or take others.
    for candidate in (array, _as_array(outer), _by_name(outer, inputs)):
        if candidate.fits(outer):
            return candidate
    raise TypeError(_mismatch(outer, inputs))


def _signature(simulate: Callable[..., Any], follow_wrapped: bool) -> Signature:
    try:
        return inspect.signature(simulate, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return _ANYTHING


def _parameters(signature: Signature) -> dict[str, Parameter]:
    return {name: p for name, p in signature.parameters.items() if p.kind not in _VARIADIC}


def _as_array(signature: Signature) -> Convention:
    rng = _parameters(signature).get("rng")
    if rng is not None and rng.kind is Parameter.POSITIONAL_ONLY:
        return Convention((POINT, "rng"), ())
    return Convention((POINT,), () if rng is None else ("rng",))


def _by_name(signature: Signature, inputs: Inputs) -> Convention:
    parameters = _parameters(signature)
    names = dict.fromkeys([*inputs.names, *(["rng"] if "rng" in parameters else [])])
    positional = []
    for name, parameter in parameters.items():
        if parameter.kind is not Parameter.POSITIONAL_ONLY or name not in names:
            break
        positional.append(name)
    return Convention(tuple(positional), tuple(name for name in names if name not in positional))


def _mismatch(signature: Signature, inputs: Inputs) -> str:
    parameters = _parameters(signature)
    takes_any = any(p.kind is Parameter.VAR_KEYWORD for p in signature.parameters.values())
    missing = [name for name in inputs.names if name not in parameters and not takes_any]
    unknown = [n for n, p in parameters.items() if p.default is p.empty and n not in (*inputs.names, "rng")]
    faults = [f" It has no parameter for the inputs {missing}."] if missing else []
    faults += [f" It requires {unknown}, which are not inputs."] if unknown else []
    return (
        f"simulate{signature} cannot be called with the inputs {list(inputs.names)}.{''.join(faults)} "
        "Give it a parameter named after each input, or one for the whole point as an array, and `rng` if it "
        "needs one; bind other arguments with functools.partial."
    )
