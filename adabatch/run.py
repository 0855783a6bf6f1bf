"""`python -m adabatch.run scheme=ADSA problem=hartman6`: one run, or with `-m` a sweep."""

import os
import sys
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any, TextIO, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from adabatch._errors import UsageError, fail

# A wheel carries the configs inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parent
_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def _register_aliases() -> None:
    """Let names be typed in another case. Files that differ only in case collide on macOS and Windows."""
    for file in (_CONFIGS / "scheme").glob("*.yaml"):
        for alias in {file.stem.lower(), file.stem.upper(), file.stem.title()} - {file.stem}:
            ConfigStore.instance().store(group="scheme", name=alias, node=OmegaConf.load(file))


@hydra.main(config_path=str(_CONFIGS), config_name="config", version_base="1.3")
def _job(config: DictConfig) -> None:
    from adabatch.experiments.job import run_job

    run_job(config, OmegaConf.load(_CONFIGS / "config.yaml"))


class _WithoutPreamble:
    """Standard error, less the line that Hydra writes ahead of a job's own error."""

    def __init__(self) -> None:
        self._stream = sys.stderr

    def write(self, text: str) -> int:
        return (
            len(text) if text.startswith("Error executing job with overrides") else self._stream.write(text)
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _main() -> None:
    _register_aliases()
    # Hydra then raises its errors, rather than print them with advice about itself.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with redirect_stderr(cast(TextIO, _WithoutPreamble())):
            _job()
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if not error.options:
            sys.exit(fail(error))
        own = {file.stem.lower(): file.stem for file in (_CONFIGS / group).glob("*.yaml")}
        choices = sorted({own.get(option.lower(), option) for option in error.options}, key=str.lower)
        sys.exit(fail(UsageError(f"{group} is {name!r}: choose from {', '.join(choices)}.")))
    except (UsageError, HydraException, OmegaConfBaseException, YAMLError) as error:
        sys.exit(fail(error))
    except Exception as error:
        # The submitit launcher hands back a job's failure as text.
        marker = f"{UsageError.__module__}.{UsageError.__name__}: "
        if marker not in str(error):
            raise
        sys.exit(fail(UsageError(str(error).split(marker)[-1].splitlines()[0])))


if __name__ == "__main__":
    _main()
