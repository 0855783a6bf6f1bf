import gc

import numpy as np
import pytest
import torch
from hypothesis import settings

from adabatch.question.over.belief import Effort

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """The long tests go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.name != "test_examples.py")


def pytest_collection_finish():
    gc.freeze()  # Or every collection would go through all that torch has loaded.


@pytest.fixture
def coarse(monkeypatch):
    """Integrals on few points, for tests that do not judge their accuracy."""
    for name, value in {
        "_BLOCK_SIZE": 512,
        "_BLOCKS": 8,
        "_MOST_BLOCKS": 8,
        "_VOLUME_POINTS": 150,
        "_JOINT_POINTS": 150,
    }.items():
        monkeypatch.setattr(f"adabatch.answers.integrals.{name}", value)
    monkeypatch.setattr("adabatch.answers.pick._JOINT_POINTS", 300)
    monkeypatch.setattr("adabatch.study.results.ANSWERING", Effort(anchors=76, nodes=512))


@pytest.fixture
def rows():
    """Raw rows in awkward units: 15 sites of two inputs, with 1 to 6 replicates each."""
    rng = np.random.default_rng(0)
    unit = np.repeat(rng.random((15, 2)), rng.integers(1, 7, 15), axis=0)
    outputs = 50 + 10 * np.sin(4 * unit[:, :1]) + 8 * unit[:, 1:] + 2 * rng.normal(size=(len(unit), 1))
    return torch.tensor(unit * [2, 30] + [1, 100]), torch.tensor(outputs)


@pytest.fixture
def probes():
    """Points among the `rows`."""
    return torch.tensor(np.random.default_rng(1).random((7, 2)) * [2, 30] + [1, 100])
