"""What the keys of a config mean for a comparison. Jobs and reports share this, and it loads no torch."""

from collections.abc import Mapping
from typing import Any

# These only hand a value to the scheme's argument of the same name, if it has one.
_FOR_THE_SCHEME = ("c_bt", "T_sim", "acquisition", "optimizer")
_PROBLEM_FOR_THE_SCHEME = ("c_bt", "T_sim", "replicates", "levels", "min_replicates", "max_replicates")
# With those, the keys under `problem` that change how it is solved, and not what is asked.
_PROBLEM_FOR_THE_STUDY = ("initial_sites", "initial_replicates", "refit_every", "known_noise", "confirm")


def ignored(settings: Mapping[str, Any]) -> set[str]:
    """The keys of these flattened settings that are meant for a kind of scheme other than theirs."""
    if "scheme._target_" not in settings:
        return set()
    taken = {key.split(".")[1] for key in settings if key.startswith("scheme.")}
    spare = set(_FOR_THE_SCHEME) - taken
    defaults = {f"problem.{name}" for name in _PROBLEM_FOR_THE_SCHEME if name not in taken}
    return {key for key in settings if key.partition(".")[0] in spare or key in defaults}


def changes_the_problem(key: str) -> bool:
    """Whether runs that differ in this key were given different tasks, and so are not rivals."""
    head, _, rest = key.partition(".")
    how = (*_PROBLEM_FOR_THE_SCHEME, *_PROBLEM_FOR_THE_STUDY)
    return key in ("budget", "environment") or (head == "problem" and rest not in how)
