"""Keeping the values of environment variables out of text that is stored or shown."""

import hashlib
import json
import os
import re
import reprlib
from collections.abc import Mapping
from functools import cache
from typing import Any
from urllib.parse import quote, quote_plus

# Shorter values, such as a count of threads, are no secrets, and would be found all over a message.
_SHORTEST = 4
_SECRET_NAME = re.compile(r"KEY|TOKEN(?!IZ)|SECRET|PASSW|CREDENTIAL", re.IGNORECASE)


def masked(text: str, variables: Mapping[str, str] | None = None) -> str:
    """The text with `${NAME}` in place of the value of each variable, and of each line of that value.

    The variables are those given, and those of the environment that are named as secrets are.
    """
    inherited = {name: os.environ[name] for name in os.environ if _SECRET_NAME.search(name)}
    owners = {
        form: name
        for name, value in [*inherited.items(), *(variables or {}).items()]
        for line in value.splitlines()
        if len(line.strip()) >= _SHORTEST
        for form in _forms(line.strip())
    }
    if not owners:
        return text
    longest_first = sorted(owners, key=len, reverse=True)
    return re.sub("|".join(map(re.escape, longest_first)), lambda found: f"${{{owners[found[0]]}}}", text)


def _forms(value: str) -> set[str]:
    """As it is, and as Python, JSON and a URL quote it."""
    dumped = {json.dumps(value, ensure_ascii=escaped)[1:-1] for escaped in (True, False)}
    return {
        value,
        repr(value)[1:-1],
        repr(value + "\"'")[1:-4],
        *dumped,
        quote(value, safe=""),
        quote_plus(value),
    }


class _Masking(reprlib.Repr):
    """It masks before it cuts, as part of a value would not be found."""

    def repr_str(self, x: str, level: int) -> str:
        return super().repr_str(masked(x), level)

    def repr_instance(self, x: Any, level: int) -> str:
        return self.repr_str(repr(x), level)[1:-1]


#: A short `repr` that is masked.
shown = _Masking().repr


@cache
def slow_digest(secrets: str) -> str:
    """One that makes guessing a password from a shared file dear."""
    return hashlib.scrypt(secrets.encode(), salt=b"adabatch", n=2**14, r=8, p=1, dklen=5).hex()
