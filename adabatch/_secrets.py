"""Keeping the values of environment variables out of text that is stored or shown."""

import os
import re
from collections.abc import Mapping

# Shorter values, such as a count of threads, are no secrets, and would be found all over a message.
_SHORTEST = 4
_SECRET_NAME = re.compile(r"KEY|TOKEN|SECRET|PASSW|CREDENTIAL", re.IGNORECASE)


def masked(text: str, variables: Mapping[str, str] | None = None) -> str:
    """The text with `${NAME}` in place of the value of each variable, and of each line of that value.

    The variables are those given, and those of the environment that are named as secrets are.
    """
    inherited = {name: os.environ[name] for name in os.environ if _SECRET_NAME.search(name)}
    owners = {
        line.strip(): name
        for name, value in [*inherited.items(), *(variables or {}).items()]
        for line in value.splitlines()
        if len(line.strip()) >= _SHORTEST
    }
    if not owners:
        return text
    longest_first = sorted(owners, key=len, reverse=True)
    return re.sub("|".join(map(re.escape, longest_first)), lambda found: f"${{{owners[found[0]]}}}", text)
