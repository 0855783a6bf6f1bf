"""One Hydra job: build what the config names, run it, store it, and say what happened."""

import sys
import traceback
import warnings
from collections.abc import Hashable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from adabatch._errors import UsageError, mistakes
from adabatch._secrets import masked
from adabatch._text import counted
from adabatch.experiments import checks
from adabatch.experiments.folder import changes, finished_result, start, taken
from adabatch.experiments.labels import (
    digest,
    has_many_seeds,
    labels_of,
    names_no_model,
    variables_in,
    with_its_model,
)
from adabatch.experiments.many import run_many
from adabatch.experiments.metrics import lacking, metric_names
from adabatch.experiments.own_code import code_digests, edited
from adabatch.experiments.setup import Setup
from adabatch.experiments.single import add_metrics, run_single
from adabatch.records.question import LIMITS
from adabatch.reporting import read_run
from adabatch.reporting.runs import read_result, write_run
from adabatch.reporting.seeds import read_figures
from adabatch.schemes.base import runs_users_code
from adabatch.seeds.many import parse_seeds

# What a job returns if the problem has no truth to score against.
_INSTEAD_OF_A_METRIC = ("value", "cost", "expected_error")


def run_job(composed: Any) -> float | None:
    """Run what its folder lacks, and say what that holds. Returns the first metric, for a sweeper to tune."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    try:
        job = Job(composed, hydra, folder)
        lines = job.finish()
    except Exception as error:
        message = masked(str(error), variables_in(composed))
        # Hydra reports only a sweep's first failure, and only at its end.
        if hydra.mode == RunMode.MULTIRUN:
            print(f"failed: {' '.join(message.split())}\n  files       {folder}", flush=True)
        if isinstance(error, UsageError):
            error.args = (message,)
        raise
    print(*lines, f"files       {folder}", sep="\n  ", flush=True)
    return job.first_metric()


class Job:
    """A composed config, Hydra's own, and the folder for its files."""

    def __init__(self, composed: Any, hydra: Any, folder: Path) -> None:
        # The user's own modules are in the working folder, or beside their configs.
        added = [source.path for source in hydra.runtime.config_sources if source.provider == "command-line"]
        sys.path.extend(path for path in (hydra.runtime.cwd, *added) if path not in sys.path)
        self._composed, self._hydra, self.folder = with_its_model(composed, hydra), hydra, folder
        self._labels = labels_of(self._composed, hydra)
        self._config: Any = OmegaConf.to_container(self._composed, resolve=True)
        self._variables = variables_in(composed)
        self._many = has_many_seeds(composed, hydra)

    @property
    def task(self) -> Hashable:
        """Equal for jobs that would do the same work."""
        return digest(self._labels["settings"]), str([self._config.get(key) for key in ("seeds", "metrics")])

    def check_names(self) -> None:
        """Refuse a metric, an argument, a criterion or a table that is wrong. A sweep does so first."""
        try:
            checks.check_names(self._config, self._seeds()[0], self._variables)
        except (ValueError, TypeError, OSError) as error:
            raise UsageError(masked(str(error), self._variables)) from None

    def is_done(self) -> bool:
        try:
            earlier = read_result(self.folder)
            if changes(earlier, self._labels) or edited(earlier, self._labels["settings"]):
                return False
            rows = self._stored()
        except ValueError:  # The job will say what is wrong with the folder, if anything is.
            return False
        return len(rows) == len(self._seeds()) and not any(lacking(self._config, row) for row in rows)

    def first_metric(self) -> float | None:
        """Its mean over the job's seeds."""
        rows = self._stored()
        for name in (metric_names(self._config)[0], *_INSTEAD_OF_A_METRIC):
            if values := [row[name] for row in rows if row.get(name) is not None]:
                return float(np.mean(values))
        return None

    def _stored(self) -> list[dict[str, Any]]:
        """The figures of those of its seeds that have finished."""
        result = read_result(self.folder)
        if not self._many:
            return [result]
        figures = read_figures(self.folder, result)
        return [figures[seed] for seed in self._seeds() if seed in figures]

    def _seeds(self) -> list[int]:
        if not self._many:
            return [self._config["seed"]]
        one_job_each = "Give each seed a job of its own instead, as in -m 'seed=range(20)'."
        if self._config["journal"] is not None:
            raise UsageError(f"A journal holds one study, so it cannot stand beside seeds. {one_job_each}")
        if "${seed}" in str(OmegaConf.to_container(self._composed)):
            raise UsageError(
                f"The config reads ${{seed}}, which would be the same for all the seeds. {one_job_each}"
            )
        with mistakes(ValueError, TypeError):
            return parse_seeds(self._config["seeds"])

    def finish(self) -> list[str]:
        """Run what the folder lacks. Returns the lines to print."""
        folder, labels = self.folder, self._labels
        title = "{scheme} with {model} on {problem}".format(**labels)
        earlier = finished_result(folder, self._hydra)
        if earlier is None:
            self._start(self._composed)
        elif paths := edited(earlier, labels["settings"]):
            raise UsageError(
                f"{paths[0]} has been edited since the runs in {folder}, which are kept as they are. "
                "Delete that folder to run them anew, or give the new code another name."
            )
        elif differences := changes(earlier, labels):
            # With its journal a run may go further, which loses nothing of it.
            only_limits = {key.rpartition(".")[2] for key in differences} <= set(LIMITS)
            journal = self._config["journal"]
            if self._many or not (only_limits and journal and Path(journal).exists()):
                raise taken(folder, differences)
        elif not self._many and self.is_done():
            skipped = "skipped     it finished earlier, and is kept. To run it anew, delete its folder."
            return [f"{title}, seed {labels['seed']}", skipped]
        try:
            setup = self._setup()
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: _warn(masked(str(message), self._variables))
                if self._many:
                    lines = [
                        f"{title}, {counted(len(self._seeds()), 'seed')}",
                        *self._run_many(setup, earlier),
                    ]
                else:
                    lines = [f"{title}, seed {labels['seed']}", *self._run_single(setup, earlier)]
        except Exception:
            if earlier is None:
                (folder / "error.txt").write_text(
                    masked(traceback.format_exc(), self._variables), encoding="utf-8"
                )
            raise
        (folder / "error.txt").unlink(missing_ok=True)
        setup.metrics.raise_any_failure()
        return lines

    def _start(self, composed: Any) -> None:
        start(self.folder, self._labels, composed, self._hydra)

    def _setup(self) -> Setup:
        keywords, kind = checks.checked(self._config, self._labels, self._hydra)
        self.check_names()
        self._labels["code"] = code_digests(self._labels["settings"])
        self._labels["unused"] = list(unused := checks.unused(self._labels, keywords["scheme"], kind))
        for key, user in unused.items():
            _warn(f"{user} does not use {key}, so it changes nothing in these runs.")
        if names_no_model(self._hydra) and keywords["model"] == "auto":
            del keywords["model"]  # So a journal keeps its own.
        if runs_users_code(keywords["scheme"]):
            # BoTorch's posteriors call this, and its first call loads SymPy, which must not be timed.
            torch.broadcast_shapes((1,), (1,))
        return Setup(self._config, keywords, self._labels, kind, self.folder, self._variables)

    def _run_many(self, setup: Setup, earlier: dict[str, Any] | None) -> list[str]:
        seeds = self._seeds()
        if earlier is not None:  # So that Hydra repeats them all.
            self._start(OmegaConf.merge(self._composed, {"seeds": sorted({*seeds, *earlier["seeds"]})}))
        return run_many(setup, seeds)

    def _run_single(self, setup: Setup, earlier: dict[str, Any] | None) -> list[str]:
        if earlier is not None and not changes(earlier, self._labels):
            return add_metrics(setup, earlier)
        run, lines = run_single(setup, None if earlier is None else read_run(self.folder))
        if earlier is not None:
            self._start(self._composed)
        write_run(self.folder, run)
        return lines


@cache
def _warn(message: str) -> None:
    print("warning:", message, file=sys.stderr)
