"""A user's mistake, as one line."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# What Hydra and OmegaConf add after the cause.
_ADVICE = re.compile(
    r"Config search path:|To append to your config|See https://hydra|\n\s*(full_key|object_type)"
)


class UsageError(Exception):
    """A mistake that a traceback would not help with."""


@contextmanager
def mistakes(*kinds: type[Exception]) -> Iterator[None]:
    """Treat exceptions of these kinds as the user's mistakes."""
    try:
        yield
    except kinds as error:
        raise UsageError(str(error)) from error


def fail(error: BaseException) -> int:
    """Print the error on one line, and return the exit status."""
    text = _ADVICE.split(str(error))[0]
    if not text.strip() or text.startswith("Error merging override"):
        text = f"{text}: {_ADVICE.split(str(error.__cause__))[0]}"
    if text.startswith("Could not override"):
        text += " There is no such key: `--cfg job` lists them, and a + before an argument adds it."
    print("error:", " ".join(text.split()), file=sys.stderr)
    return 1
