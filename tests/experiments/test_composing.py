"""A sweep's configs must be those that Hydra composes."""

import pytest
from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import OmegaConf

from adabatch.experiments.composing import Composer
from benchmarks.common import CONFIGS

SWEEP = [
    "scheme=ADSA seed=0 c_bt=1 hydra.job.chdir=true",
    "scheme=ADSA seed=1 c_bt=2.5 hydra.job.chdir=true",
    "scheme=ADSA seed=0 c_bt=null hydra.job.chdir=true",
    "scheme=DDSA seed=0 c_bt=3 hydra.job.chdir=true",
    "problem=hartman6 problem.budget=700 +note=1",
    "problem=hartman6 problem.budget=900 +note=1",
    "problem=hartman6 problem.budget=900 +note=2",
    "seed=1 seed=2",
    "seed=3 seed=2",
]


@pytest.mark.slow
def test_a_config_that_is_copied_equals_one_that_is_composed():
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        loader = GlobalHydra.instance().config_loader()
        master, composer = loader.load_configuration("config", [], RunMode.MULTIRUN), Composer(loader)
        for overrides in map(str.split, SWEEP):
            ours, hydras = composer(master, overrides), loader.load_sweep_config(master, overrides)
            assert OmegaConf.to_yaml(ours) == OmegaConf.to_yaml(hydras)
