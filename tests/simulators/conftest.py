import time

import numpy as np
import psutil
import pytest

from adabatch.batch import Batch
from adabatch.simulators.calls.task import join
from adabatch.simulators.runner import Runner


@pytest.fixture
def batch():
    """Calls with ids from 10 and seeds from 100, whose first input counts up from 0."""

    def make(n):
        sites = np.column_stack([np.arange(n), np.full(n, 1 / 3)])
        return Batch(sites, np.ones(n, dtype=np.int64), 10 + np.arange(n), 100 + np.arange(n))

    return make


@pytest.fixture
def asker(batch):
    """An `ask` that hands out `n` calls in all."""

    def make(n):
        calls, given = batch(n), 0

        def ask(count):
            nonlocal given
            part = slice(given, given := given + count)
            return Batch(calls.sites[part], calls.counts[part], calls.ids[part], calls.seeds[part])

        return ask

    return make


@pytest.fixture
def run(batch, asker):
    """Run `n` calls and return their outputs in the order of their ids."""

    def run(simulate, n=4, seen=None, stream=False, **options):
        seen = [] if seen is None else seen
        with Runner(simulate, names=["a", "b"], **options) as runner:
            if stream:
                runner.stream(asker(n), seen.append)
            else:
                runner.run(batch(n), seen.append)
        outputs = join(sorted(seen, key=lambda part: part.ids[0]))
        assert outputs.ids.tolist() == list(range(10, 10 + n))
        return outputs

    return run


@pytest.fixture
def ends():
    """Whether a process ends. The deadline only keeps a failing test from hanging."""

    def ends(pid):
        for _ in range(2000):
            try:
                if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                    return True
            except psutil.NoSuchProcess:
                return True
            time.sleep(0.01)
        return False

    return ends
