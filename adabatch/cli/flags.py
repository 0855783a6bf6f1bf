"""The flags of `init` and `revise`, as keywords of `Study`."""

import os
import re
from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from adabatch._text import same_name
from adabatch._warnings import warn
from adabatch.question.limits import Above, Below, Limit
from adabatch.question.options import Highest, Lowest
from adabatch.records.question import keywords_among
from adabatch.space.inputs import Choice, Integer, Real
from adabatch.space.laws import frozen_distribution
from adabatch.space.uncontrolled import Random
from adabatch.tables.observed import read_observed

_NUMBER = r"\s*([-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*"
# Other ways to write a range, which would pass for text.
_RANGE = re.compile(
    rf"[\[({{]{_NUMBER}(?:[,;:\s–-]|\.\.+){_NUMBER}[\])}}]|{_NUMBER}(?:[;~\s–—…-]|\.\.+|to){_NUMBER}"
)
_LIMIT = re.compile(r"(.*?)\s*([<>])=?\s*([^@<>]+?)\s*(?:@\s*(conditions\s*=\s*)?(\S+))?")


def named(words: Sequence[str], flag: str, example: str) -> dict[str, str]:
    """`name=text` as `{name: text}`."""
    found: dict[str, str] = {}
    for word in words:
        # A name may hold "=" if a range follows, and a choice may too.
        text = word.replace(":step=", ":step ").replace(":scatter=", ":scatter ")
        name, _, value = text.rpartition("=") if ":" in text.rpartition("=")[2] else text.partition("=")
        name = name if "=" in text else ""
        if not name.strip():
            raise ValueError(f"{flag} is {word!r}: write it as {example}.")
        if name.strip() in found:
            raise ValueError(f"{flag} names {name!r} twice.")
        found[name.strip()] = value
    return found


def _numbers(words: Sequence[str], what: str) -> list[float]:
    try:
        return [float(word) for word in words]
    except ValueError:
        raise ValueError(f"{what} has {':'.join(words)!r}, which should be numbers.") from None


def _value(text: str) -> Any:
    """A number if it is written as Python would write one, so that 007 stays text."""
    for kind in (int, float):
        try:
            if text in (str(value := kind(text)), f"{value:g}") and abs(value) < float("inf"):
                return value
        except ValueError:
            continue
    return text


def _input(name: str, text: str) -> Any:
    first, *rest = text.split(":")
    if ends := _RANGE.fullmatch(text.strip()):
        low, high = (end for end in ends.groups() if end)
        raise ValueError(
            f"--input {name} is {text!r}. Write a range as {name}={low}:{high}, choices as "
            f"{name}={low},{high}, and fixed text with a comma after it."
        )
    if "," in text:
        if text.strip()[0] + text.strip()[-1] in ("[]", "()", "{}"):
            raise ValueError(
                f"--input {name} is {text!r}: leave out the brackets, as in a,b,c or, for a range, 0:1."
            )
        if rest:
            raise ValueError(f"--input {name} has both : and , in {text!r}. Write decimals with a point.")
        return Choice([_value(word.strip()) for word in text.removesuffix(",").split(",")])
    if not rest:
        return (
            _numbers([text], name)[0]
            if re.fullmatch(r"[-+]?[\d.]+e[-+]?\d+|[-+]?\d*\.\d+", text)
            else _value(text)
        )
    if scatter := re.search(r":scatter (.*?)(?=:log$|:step |$)", text):
        return _scattered(name, text.replace(scatter[0], ""), scatter[1])
    if first[:1].isalpha() and first.lower() not in ("inf", "nan"):
        return frozen_distribution(first, *_numbers(rest, f"--input {name}"))
    (low, high), options = _numbers([first, rest[0]], f"--input {name}"), rest[1:]
    steps = _numbers([word[5:] for word in options if word.startswith("step ")], f"--input {name}")
    if (
        len(steps) + ("log" in options) + ("int" in options) != len(options)
        or len(steps) + ("int" in options) > 1
    ):
        raise ValueError(f"--input {name} may end in :log, and in :int or :step=0.5, as in {name}=1:12:int.")
    return (
        Integer(low, high, "log" in options)
        if "int" in options
        else Real(low, high, "log" in options, *steps)
    )


def _scattered(name: str, text: str, scatter: str) -> Real:
    """The scatter is an sd, or a law with its arguments."""
    own, law = _input(name, text), _input(name, scatter)
    own = Real(own, own) if isinstance(own, int | float) else own
    if type(own) is not Real:
        raise ValueError(f"--input {name} has scatter, which only a number or a plain range can have.")
    return replace(own, scatter=law)


def _random(names: str, text: str) -> tuple[Any, Random]:
    """A file's path may hold a colon too."""
    own = tuple(name.strip() for name in names.split(","))
    if len(own) > 1 or os.path.isfile(text) or not re.search("[:,]", text):
        return own, Random(read_observed(text, own))
    return own, Random(_input(names, text))


def with_inputs(bounds: dict[Any, Any], changes: dict[Any, Any]) -> dict[Any, Any]:
    """Each change takes the place of the entries that it names."""

    def names(key: Any) -> set[str]:
        return set(key) if isinstance(key, tuple) else {key}

    keys = [next((new for new in changes if names(new) & names(key)), key) for key in bounds]
    return {key: (bounds | changes)[key] for key in [*keys, *changes]}


def _limits(words: Sequence[str]) -> dict[str, list[Limit]]:
    limits: dict[str, list[Limit]] = {}
    for word in words:
        if not (parts := _LIMIT.fullmatch(word.strip())) or not parts[1]:
            raise ValueError(f"--limit is {word!r}: write it in quotes, as 'wait<=5' or 'wait<=10@0.95'.")
        value, *chance = _numbers([part for part in parts.group(3, 5) if part], f"--limit {parts[1]}")
        options = {"conditions" if parts[4] else "probability": own for own in chance}
        limits.setdefault(parts[1], []).append((Below if parts[2] == "<" else Above)(value, **options))
    return limits


def keywords(arguments: Namespace) -> dict[str, Any]:
    """Those that were given."""
    given = keywords_among(vars(arguments))
    if arguments.input:
        given["bounds"] = {
            name: _input(name, text) for name, text in named(arguments.input, "--input", "load=0:1").items()
        }
    if arguments.random:
        pairs = (word.partition("=") for word in arguments.random)
        random = [_random(names, text) for names, _, text in pairs if names.strip() and text]
        if len(dict(random)) < len(arguments.random):
            raise ValueError("Give each --random once, as load=norm:1000:100 or wind,rain=records.csv.")
        given["bounds"] = given.get("bounds", {}) | dict(random)
    if arguments.limit:
        given["threshold"] = _limits(arguments.limit)
    for names, kind in ((arguments.lowest, Lowest), (arguments.highest, Highest)):
        if names is not None:
            given["threshold"] = kind([name.strip() for name in names.split(",")])
    if arguments.measure:
        laws = {
            name: text.split(":")
            for name, text in named(arguments.measure, "--measure", "load=norm:0.5:0.1").items()
        }
        given["measure"] = {
            name: frozen_distribution(law, *_numbers(rest, f"--measure {name}"))
            for name, (law, *rest) in laws.items()
        }
    given = {name: value for name, value in given.items() if value is not None}
    return given | ({"threshold": None} if given.get("threshold") == "none" else {})


def cost_among(given: dict[str, Any], inputs: Collection[str], outputs: Collection[str]) -> dict[str, str]:
    """A `minimize` that is an input in another case or spacing, as that input; unless an output has its name.

    A single letter, such as `T` beside the input `t`, is another name.
    """
    text, limits = given.get("minimize", "").strip(), given.get("threshold")
    name = text.removeprefix("-").strip()
    if len(name) < 2 or name in {*inputs, *outputs, *(limits if isinstance(limits, dict) else ())}:
        return {}
    if (own := same_name(name, inputs)) is None:
        return {}
    warn(
        f"--minimize {name} is taken for the input {own}. If it is an output, tell some of its values, and "
        f"then revise with --minimize {name}."
    )
    return {"minimize": text.removesuffix(name) + own}
