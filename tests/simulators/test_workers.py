import importlib.util
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adabatch.simulators.pools import worker
from adabatch.simulators.runner import Runner


@pytest.fixture(autouse=True, scope="module")
def _pickle_by_value():
    """Workers cannot import a test module."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")

    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def executor():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(params=["count", "executor", "client"])
def workers(request):
    return 3 if request.param == "count" else request.getfixturevalue(request.param)


def noisy(x, rng):
    return x[..., 0] + rng.normal(size=x.shape[:-1]) + np.random.normal()


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.slow
def test_parallel_equals_serial(run, workers, vectorized):
    options = {"n": 30, "vectorized": vectorized, "chunk_size": 4}
    expected = run(noisy, **options).values
    assert_array_equal(run(noisy, workers=workers, **options).values, expected)
    assert_array_equal(run(noisy, workers=workers, stream=True, **options).values, expected)


@pytest.mark.parametrize("workers", ["count", "executor"], indirect=True)
def test_pythons_generator_is_seeded_in_processes(run, workers):
    """Not on Dask, whose own threads draw from it."""
    parallel, serial = (run(lambda x: random.random(), 12, workers=w).values for w in (workers, 1))
    assert len(set(parallel)) == 12
    assert_array_equal(parallel, serial)


def test_workers_flush_their_files_before_python_exits(tmp_path):
    (tmp_path / "logged.py").write_text(
        "import os\nlog = open(f'{os.getpid()}.log', 'w')\ndef simulate(x):\n    return log.write('.')\n"
    )
    script = (
        "import numpy as np, logged\n"
        "from adabatch.batch import Batch\n"
        "from adabatch.simulators.runner import Runner\n"
        "with Runner(logged.simulate, names=['a'], workers=3) as runner:\n"
        "    runner.run(Batch(np.zeros((1, 1)), np.array([20]), np.arange(20), np.arange(20)), id)\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert sum(path.stat().st_size for path in tmp_path.glob("*.log")) == 20


def test_threads_share_the_simulator_and_stay_open(run):
    lock = threading.Lock()

    def simulate(x, rng):
        with lock:
            return rng.normal()

    with ThreadPoolExecutor(3) as threads:
        assert_array_equal(run(simulate, 20, workers=threads).values, run(simulate, 20).values)
        assert threads.submit(int).result() == 0
    with pytest.raises(TypeError, match="simulate cannot be sent"):
        Runner(simulate, names=["a"], workers=2)


@pytest.mark.slow
def test_torch_is_seeded_when_a_call_imports_it(run):
    def simulate(x):
        assert importlib.util.find_spec("torch")
        return importlib.import_module("torch").rand(())

    importlib.import_module("torch")
    assert_array_equal(run(simulate, 1, workers=2).values, run(simulate, 1).values)


def test_an_exception_keeps_its_type_and_traceback(run, workers):
    class Diverged(Exception):
        def __init__(self, step, size):
            super().__init__(f"step {step} of {size}")

    def solver(x):
        if x[0] == 5:
            raise Diverged(5, 9)
        return x[0]

    seen = []
    with pytest.raises(Diverged, match="step 5 of 9") as caught:
        run(solver, 8, seen, workers=workers)
    assert "in solver" in str(caught.value.__cause__)
    assert seen
    assert all(part.values[0] == part.ids[0] - 10 != 5 for part in seen)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("workers", ["count", "client"], indirect=True)
@pytest.mark.slow
def test_only_a_call_that_always_kills_its_worker_fails(run, workers, stream, tmp_path):
    def simulate(x):
        if x[0] == 1 or (x[0] == 2 and not (tmp_path / "once").exists()):
            (tmp_path / ("once" if x[0] == 2 else f"always{os.getpid()}")).touch()
            os._exit(3)
        return x[0]

    outputs = run(simulate, 5, workers=workers, stream=stream)
    assert_array_equal(outputs.values, [0, np.nan, 2, 3, 4])
    assert "worker" in outputs.causes[11]
    assert len(list(tmp_path.glob("always*"))) == 2


def test_dask_gets_the_simulator_once(run, client, monkeypatch):
    sizes, submit, table = [], client.submit, np.arange(250_000.0)

    def measured(*args, **options):
        sizes.append(len(cloudpickle.dumps(args)))
        return submit(*args, **options)

    monkeypatch.setattr(client, "submit", measured)
    assert run(lambda x: table[int(x[0])], workers=client).values.tolist() == [0, 1, 2, 3]
    assert max(sizes) < 2000
    kept = client.run_on_scheduler(lambda dask_scheduler: len(repr(dask_scheduler.task_metadata)))
    assert kept < 10_000


def test_a_cluster_without_workers_is_not_waited_for(batch, monkeypatch):
    distributed = pytest.importorskip("distributed")
    import dask

    monkeypatch.setattr("adabatch.simulators.pools.cluster._RECOUNT_SECONDS", 0)
    with (
        distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
        Runner(sum, names=["a", "b"], workers=client) as runner,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "50ms"}),
    ):
        cluster.scale(0)
        while client.nthreads():
            time.sleep(0.01)
        with pytest.raises(BrokenExecutor, match="no worker left"):
            runner.run(batch(2), print)


def test_a_broken_executor_is_explained(run, executor):
    with pytest.raises(BrokenExecutor, match="given as workers can run no more calls"):
        run(lambda x: os._exit(1), workers=executor)


def test_workers_are_light_reused_and_ended(batch, ends):
    seen = []
    with Runner(lambda x: os.getpid() * ("torch" not in sys.modules), names=["a", "b"], workers=2) as runner:
        for _ in range(3):
            runner.run(batch(6), seen.append)
    pids = {int(part.values[0]) for part in seen}
    assert len(pids) <= 2
    assert not pids & {0, os.getpid()}
    assert all(map(ends, pids))


def test_an_error_ends_running_calls_and_starts_no_more(run, ends, tmp_path):
    def simulate(x):
        (tmp_path / str(os.getpid())).touch()
        while x[0] == 0 or len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.01)
        raise KeyError(int(x[0]))

    with pytest.raises(KeyError, match="1"):
        run(simulate, 50, workers=2)
    assert [ends(int(path.name)) for path in tmp_path.iterdir()] == [True, True]


SCRIPT = """
import signal, subprocess, sys
import numpy as np
from adabatch.batch import Batch
from adabatch.simulators import Command
from adabatch.simulators.runner import Runner

signal.signal(signal.SIGINT, signal.default_int_handler)
args = ["sh", "-c", "sleep 0.1; setsid sleep 600 & echo $! > pid.tmp; mv pid.tmp pid; wait"]
simulate = Command(args) if sys.argv[1] == "command" else lambda x: subprocess.call(args)
batch = Batch(np.ones((1, 1)), np.array([1]), np.arange(1), np.arange(1))
Runner(simulate, names=["a"], workers=int(sys.argv[2])).run(batch, lambda outputs: print("recorded"))
"""


@pytest.mark.skipif(not worker.FORKS, reason="needs POSIX signals and sh")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
@pytest.mark.parametrize(("kind", "count"), [("function", "2"), ("command", "1"), ("command", "2")])
@pytest.mark.slow
def test_no_process_outlives_the_run(tmp_path, ends, pytestconfig, how, kind, count):
    env = os.environ | {"PYTHONPATH": str(pytestconfig.rootpath)}
    args = [sys.executable, "-c", SCRIPT, kind, count]
    with subprocess.Popen(args, cwd=tmp_path, env=env, stdout=subprocess.PIPE) as parent:
        while not (tmp_path / "pid").exists():
            assert parent.poll() is None
            time.sleep(0.01)
        parent.send_signal(signal.Signals[how])
        assert parent.communicate(timeout=60)[0] == b""
    assert parent.returncode == -signal.Signals[how]
    assert ends(int((tmp_path / "pid").read_text()))
