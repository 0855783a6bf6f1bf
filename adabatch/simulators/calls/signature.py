"""Reading from a function's signature how it takes its inputs."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from inspect import Parameter, Signature
from typing import Any

from adabatch.simulators.calls.inputs import Inputs
from adabatch.space.inputs import hides_numbers

# Stands for the whole point among the arguments. No parameter can have this name.
POINT = "<point>"

_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
_ANYTHING = inspect.signature(lambda *args, **kwargs: None)


@dataclass(frozen=True)
class Convention:
    """The arguments to pass by position and by keyword, each `POINT`, an input's name or "rng".

    Attributes:
        doubt: Why the function may well expect other arguments, with the way out.
    """

    positional: tuple[str, ...]
    keywords: tuple[str, ...]
    doubt: str | None = None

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
    """How to call the function: by name if it names every input, and otherwise with one array if it can."""
    if inspect.iscoroutinefunction(simulate):
        raise TypeError("simulate is a coroutine function: wrap it in a function that calls asyncio.run.")
    if inspect.isgeneratorfunction(simulate) or inspect.isasyncgenfunction(simulate):
        raise TypeError(
            "simulate is a generator function, as it yields: wrap it in a function that runs it and returns "
            "the output."
        )
    inner = _signature(simulate, follow_wrapped=True)
    outer = _signature(simulate, follow_wrapped=False)
    array, named = _as_array(inner), _by_name(inner, inputs)
    # Only `f(x)` of one plain input fits both ways and gets the array.
    plain = len(inputs.names) == 1 and inputs.kinds[0] is float
    if (
        ((_parameters(inner).keys() >= set(inputs.names) and not plain) or not array.fits(inner))
        and named.fits(inner)
        and named.fits(outer)
    ):
        return named
    # A decorator may supply arguments of the function that it wraps, or take others.
    for candidate in (array, _as_array(outer), _by_name(outer, inputs)):
        if candidate.fits(outer):
            return (
                replace(candidate, doubt=_doubt_about_array(inner, inputs))
                if POINT in candidate
                else candidate
            )
    raise TypeError(_mismatch(outer, inputs))


def _doubt_about_array(signature: Signature, inputs: Inputs) -> str | None:
    way_out = f"To get the inputs by name, give it a parameter for each: {', '.join(inputs.names)}."
    first, *others = _parameters(signature).values() or [Parameter("x", Parameter.POSITIONAL_ONLY)]
    unused = [p.name for p in others if p.name in inputs.names]
    named = unused or (
        first.name in inputs.names and first.default is not first.empty and len(inputs.names) > 1
    )
    # A decorator may unpack the array for a function that names them all.
    if named and not _parameters(signature).keys() >= set(inputs.names):
        return (
            f"simulate names only some of the inputs, so it gets them all as one array, in {first.name}. "
            f"{way_out}"
        )
    for name, kind in zip(inputs.names, inputs.kinds, strict=True):
        if isinstance(kind, tuple) and hides_numbers(kind):
            return (
                f"simulate gets one array, in which {name} is the index of its choice: 0 stands for "
                f"{kind[0]!r}, and so on. {way_out}"
            )
    return None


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
