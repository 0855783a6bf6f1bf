"""Digests of the user's code that a config names, so that an edited method is not pooled with the old."""

import ast
import hashlib
import inspect
import textwrap
from contextlib import suppress
from typing import Any

from adabatch.experiments.objects import locate

_OURS_OR_STOCK = ("adabatch.", "botorch.", "gpytorch.", "torch.", "scipy.", "numpy.")


def code_digests(settings: dict[str, Any]) -> dict[str, str]:
    """Of each class or function that is a `_target_` or the builder. Comments and layout do not count.

    Nor does what it calls, as then a second criterion in its file would spoil the first one's runs.
    """
    paths = [str(path) for key, path in settings.items() if key.endswith(("._target_", ".builder")) and path]
    found = {}
    for path in (path for path in paths if not path.startswith(_OURS_OR_STOCK)):
        with suppress(OSError, TypeError, ValueError, SyntaxError):  # It has no source, or will be refused.
            tree = ast.parse(textwrap.dedent(inspect.getsource(locate(path, ""))))
            found[path] = hashlib.sha256(ast.unparse(tree).encode()).hexdigest()[:10]
    return found


def edited(earlier: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """Those that differ from the ones behind a finished run."""
    then = earlier.get("code") or {}
    return [path for path, now in code_digests(settings).items() if then.get(path, now) != now]
