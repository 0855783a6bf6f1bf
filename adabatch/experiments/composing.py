"""Sparing a sweep some of Hydra's work, which for a short run takes longer than the study.

Hydra composes each run's config from the files twice: to check it, and to launch it. But most runs differ
from the one before only in a value or two, such as the seed.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType
from hydra.plugins.sweeper import Sweeper
from omegaconf import OmegaConf

# A config takes about half a megabyte.
_MOST_HELD = 500


@cache
def read_once(file: Path) -> Any:
    """It stands outside `__main__`, as a launcher must be able to pickle a job that uses it."""
    return OmegaConf.to_container(OmegaConf.load(file))


@contextmanager
def composing_seldom() -> Iterator[None]:
    validate = Sweeper.validate_batch_is_legal

    def validate_and_hold(sweeper: Any, batch: Sequence[Sequence[str]]) -> None:
        loader = sweeper.hydra_context.config_loader
        loader.load_sweep_config = composer = Composer(loader)
        for index, overrides in enumerate(batch):
            config = composer(sweeper.config, list(overrides))
            if index < _MOST_HELD:
                composer.held[tuple(overrides)] = config

    Sweeper.validate_batch_is_legal = validate_and_hold  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Sweeper.validate_batch_is_legal = validate  # type: ignore[method-assign]


class Composer:
    """Stands in for a loader's `load_sweep_config`.

    Attributes:
        held: Configs by their overrides. Each is given out once, and only in this process.
    """

    def __init__(self, loader: Any) -> None:
        self._loader, self.held = loader, dict[tuple[str, ...], Any]()
        self._last: tuple[list[Override], Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"held": {}, "_last": None}

    def __call__(self, master_config: Any, sweep_overrides: list[str]) -> Any:
        if (config := self.held.pop(tuple(sweep_overrides), None)) is not None:
            return config
        overrides = OverridesParser.create().parse_overrides(sweep_overrides)
        if self._last is None or not _only_values_differ(overrides, *self._last):
            composed = type(self._loader).load_sweep_config(self._loader, master_config, sweep_overrides)
            self._last = overrides, composed
        config = copy.deepcopy(self._last[1])
        for new, old in zip(overrides, self._last[0], strict=True):
            if new.input_line != old.input_line:
                OmegaConf.update(config, new.key_or_group, new.value())
        own, naming = (
            [o for o in overrides if not o.is_hydra_override()],
            config.hydra.job.config.override_dirname,
        )
        config.hydra.overrides.task = [override.input_line for override in own]
        config.hydra.job.override_dirname = get_overrides_dirname(
            own, naming.exclude_keys, naming.item_sep, naming.kv_sep
        )
        return config


def _only_values_differ(overrides: list[Override], before: list[Override], config: Any) -> bool:
    """Whether those that differ set single numbers, none of which another override touches."""
    keys = [override.key_or_group for override in overrides]
    return (
        keys == [override.key_or_group for override in before]
        and len(set(keys)) == len(keys)
        and not any(isinstance(override.value(), dict) or override.is_delete() for override in overrides)
        and all(
            new.input_line == old.input_line or (_sets_a_number(new, config) and _sets_a_number(old, config))
            for new, old in zip(overrides, before, strict=True)
        )
    )


def _sets_a_number(override: Override, config: Any) -> bool:
    return (
        override.type is OverrideType.CHANGE
        and override.package is None
        and not override.is_hydra_override()
        and override.key_or_group not in config.hydra.runtime.choices
        and isinstance(override.value(), int | float)
    )
