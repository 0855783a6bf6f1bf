"""A sweep: list its jobs, check them all, and launch those that have not finished."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from adabatch._errors import UsageError
from adabatch._text import counted
from adabatch.experiments.job import Job
from adabatch.experiments.labels import GROUPS
from adabatch.experiments.overrides import completed

_LACKED = re.compile(rf"Could not override '((?:{'|'.join(GROUPS)})\.[^']+)'")
_BY_SETTINGS = "${adabatch_folder:}"


def sweep(sweeper: Any, arguments: list[str]) -> list[Any]:
    """Do the work of a `GridSweeper`. Returns the jobs' returns, a launched batch at a time."""
    config = sweeper.config
    missing, seen, skipped = [], set(), []
    for overrides, composed in _composed(sweeper, list(_jobs(sweeper, arguments))):
        job = _checked(composed)
        if job is None:
            missing.append(overrides)
        elif (task := job.task) not in seen:
            seen.add(task)
            if job.is_done():
                skipped.append(job.folder)
            else:
                missing.append(overrides)
    HydraConfig.instance().set_config(config)
    folder = Path(config.hydra.sweep.dir)
    folder.mkdir(parents=True, exist_ok=True)
    OmegaConf.save(config, folder / "multirun.yaml")
    for own in skipped:
        print(f"skipped     {own}")
    if skipped:
        print(
            f"{counted(len(skipped), 'job')} had finished earlier, and {len(missing)} will run.", flush=True
        )
    returns, launched = [], 0
    for batch in sweeper.split_overrides_to_chunks(missing, sweeper.max_batch_size) if missing else ():
        returns.append(sweeper.launcher.launch(batch, initial_job_idx=launched))
        launched += len(batch)
        for result in returns[-1]:
            _ = result.return_value  # It raises what the job raised.
    return returns


def _jobs(sweeper: Any, arguments: Sequence[str]) -> Iterator[list[str]]:
    """Each job's overrides. A typed key replaces a grid's, but a typed `comparison` chooses among them."""
    parser = OverridesParser.create(config_loader=sweeper.hydra_context.config_loader)

    def expanded(words: list[str]) -> Any:
        return sweeper.split_arguments(parser.parse_overrides(completed(words)), None)[0]

    grids = [{**sweeper.params, **grid} for grid in sweeper.grids]
    typed = [word for word in arguments if word.startswith("comparison=")]
    if typed and (names := list(dict.fromkeys(grid["comparison"] for grid in grids if "comparison" in grid))):
        chosen = [word.partition("=")[2] for (word,) in expanded(typed)]
        if unknown := [name for name in chosen if name not in names]:
            raise UsageError(f"comparison is {unknown[0]!r}: choose from {', '.join(names)}.")
        grids = [grid for grid in grids if grid.get("comparison") in chosen]
        arguments = [word for word in arguments if word not in typed]
    for grid in grids:
        yield from expanded([*(f"{key}={values}" for key, values in grid.items()), *arguments])


def _composed(sweeper: Any, jobs: list[list[str]]) -> Iterator[tuple[list[str], Any]]:
    """Each job's overrides and config. An argument of only some of the swept schemes, say, goes to those."""
    lacked: dict[str, ConfigCompositionException] = {}
    taken = set()
    for overrides in jobs:
        while True:
            try:
                config = sweeper.hydra_context.config_loader.load_sweep_config(sweeper.config, overrides)
                break
            except ConfigCompositionException as error:
                found = _LACKED.match(str(error))
                kept = [word for word in overrides if not (found and word.startswith(f"{found[1]}="))]
                if not found or kept == overrides:
                    raise
                lacked[found[1]], overrides = error, kept
        taken |= {word.partition("=")[0] for word in overrides}
        yield overrides, config
    for key in lacked.keys() - taken:
        raise lacked[key]


def _checked(config: Any) -> Job | None:
    """The job, once what it names is known to exist; `None` if its folder is known only when it starts."""
    HydraConfig.instance().set_config(config)
    hydra = config.hydra
    by_settings = OmegaConf.to_container(hydra.sweep)["subdir"] == _BY_SETTINGS  # type: ignore[index, call-overload]
    try:
        folder = Path(hydra.sweep.dir, hydra.sweep.subdir if by_settings else "")
        job = Job(OmegaConf.masked_copy(config, [key for key in config if key != "hydra"]), hydra, folder)
        job.check_names()
    except OmegaConfBaseException:  # It may read what the launcher sets, such as the job's number.
        return None
    return job if by_settings else None
