"""`python -m adabatch.run scheme=ADSA problem=hartman6`: one run, or with `-m` a sweep."""

import argparse
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import hydra
from hydra.conf import ConfigSourceInfo, HydraConf
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from adabatch._errors import UsageError, fail
from adabatch._process import seldom_collecting
from adabatch._text import print_in_utf8
from adabatch.experiments.labels import CONFIGS, GROUPS, PACKAGE, folder_name
from adabatch.experiments.overrides import completed

_PATH_FLAGS = ("--config-path", "-cp")


def _register() -> None:
    """Tell Hydra what no file of ours can, as it must hold for a saved config too."""
    OmegaConf.register_new_resolver("adabatch_folder", folder_name, replace=True)
    # A job saves its config itself, once it knows that the folder is free.
    ConfigStore.instance().store(
        group="hydra", name="config", node=HydraConf(output_subdir=None), provider="hydra"
    )
    # Names may be typed in another case. Files that differ only in case collide on macOS and Windows.
    for file in (CONFIGS / "scheme").glob("*.yaml"):
        for alias in {file.stem.lower(), file.stem.upper(), file.stem.title()} - {file.stem}:
            ConfigStore.instance().store(group="scheme", name=alias, node=OmegaConf.load(file))


@hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")
def _job(config: DictConfig) -> float | None:
    from adabatch.experiments.job import run_job

    try:
        _recall_choices(config)
        return run_job(config)
    except UsageError as error:
        if HydraConfig.get().mode == RunMode.MULTIRUN:  # The other jobs go on.
            raise
        sys.exit(fail(error))


def _recall_choices(config: DictConfig) -> None:
    """A saved config has no defaults list, so take the names of its groups from the run that saved it."""
    now: Any = HydraConfig.get()
    groups = sorted([*GROUPS, "problem", "experiment"])
    if any(group in now.runtime.choices for group in groups):
        return
    for group in groups:
        if isinstance(name := config.get(group), str):
            raise UsageError(
                f"{group}={name} cannot be chosen in a saved config, which has no groups. Override single "
                "values, or run again without --config-path, with the overrides in .hydra/overrides.yaml."
            )
    main = next(source.path for source in now.runtime.config_sources if source.provider == "main")
    saved = Path(main) / "hydra.yaml"
    then: Any = OmegaConf.load(saved) if saved.is_file() else OmegaConf.create()

    def earlier(key: str) -> Any:
        return OmegaConf.select(then, f"hydra.{key}", default=[])

    # The folders of --config-dir hold the user's modules.
    folders = [source for source in earlier("runtime.config_sources") if source.provider == "command-line"]
    with read_write(now), open_dict(now):
        now.runtime.choices.update(
            {group: earlier(f"runtime.choices.{group}") or "saved" for group in groups}
        )
        now.runtime.config_sources.extend([ConfigSourceInfo(**source) for source in folders])
        now.overrides.task = [*earlier("overrides.task"), *now.overrides.task]


def _from_working_folder(words: list[str]) -> list[str]:
    """Hydra seeks a relative `--config-path` beside this file, but users mean the working folder."""
    words = list(words)
    for index, (before, word) in enumerate(pairwise(["", *words])):
        flag, _, path = (f"{before}={word}" if before in _PATH_FLAGS else word).partition("=")
        if flag in _PATH_FLAGS and os.path.isdir(path) and not (PACKAGE / path).is_dir():
            words[index] = word.removesuffix(path) + os.path.abspath(path)
    return words


def _refuse_a_sweep_of_counts(words: list[str]) -> None:
    """Hydra would take `seeds=3,7` for a job of three seeds and one of seven."""
    for word in words:
        if re.match(r"\+*seeds=\s*(\d+\s*,|range\()", word):
            raise UsageError(f"{word} is a sweep over counts. Give one count, or a list as in 'seeds=[3,7]'.")


@contextmanager
def _help_as_text() -> Iterator[None]:
    """From Python 3.14, argparse refuses the lazy object that Hydra 1.3 gives as an option's help."""
    original = argparse.ArgumentParser.add_argument

    def add_argument(parser: argparse.ArgumentParser, *flags: str, **keywords: Any) -> argparse.Action:
        if not isinstance(keywords.get("help"), str | None):
            keywords["help"] = str(keywords["help"])
        return original(parser, *flags, **keywords)

    argparse.ArgumentParser.add_argument = add_argument  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        argparse.ArgumentParser.add_argument = original  # type: ignore[method-assign]


@seldom_collecting()
def _main() -> None:
    print_in_utf8()
    _register()
    sys.argv[1:] = completed(_from_working_folder(sys.argv[1:]))
    # Hydra then raises its errors, rather than print them with advice about itself.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        _refuse_a_sweep_of_counts(sys.argv[1:])
        with _help_as_text():
            _job()
    except KeyboardInterrupt:
        print(
            "\nStopped. What had finished is stored, and a job in the same folder skips it.", file=sys.stderr
        )
        sys.exit(130)
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if not error.options:
            sys.exit(fail(error))
        own = {file.stem.lower(): file.stem for file in (CONFIGS / group).glob("*.yaml")}
        choices = sorted({own.get(option.lower(), option) for option in error.options}, key=str.lower)
        sys.exit(fail(UsageError(f"{group} is {name!r}: choose from {', '.join(choices)}.")))
    except (UsageError, HydraException, OmegaConfBaseException, YAMLError) as error:
        sys.exit(fail(error))
    except UnicodeDecodeError as error:
        near = error.object[max(error.start - 20, 0) : error.end + 20]
        sys.exit(
            fail(UsageError(f"A file is not in UTF-8, at {near!r}: save your configs in that encoding."))
        )
    except Exception as error:
        # The submitit launcher hands back a job's failure as text.
        marker = f"{UsageError.__module__}.{UsageError.__name__}: "
        if marker not in str(error):
            raise
        sys.exit(fail(UsageError(str(error).split(marker)[-1].splitlines()[0])))


if __name__ == "__main__":
    _main()
