import signal
import threading
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from scipy import stats

from adabatch.simulators import Command
from adabatch.simulators.runner import Runner
from adabatch.simulators.scheduling import timing
from adabatch.simulators.scheduling.backlog import Backlog

NAMES = ["a", "b"]


@pytest.fixture
def threads():
    with ThreadPoolExecutor(8) as executor:
        yield executor


@pytest.mark.parametrize("workers", [1, 3])
def test_a_stream_ends_only_when_nothing_is_left(asker, workers):
    supply, given, seen, callers = asker(6), [], [], set()

    def ask(count):
        callers.add(threading.current_thread())
        calls = supply(int(len(given) == len(seen)))
        given.extend(calls.ids)
        return calls

    def record(outputs):
        callers.add(threading.current_thread())
        seen.extend(outputs.values)

    with Runner(Command(["echo", "{a}"]), names=NAMES, workers=workers) as runner:
        runner.stream(ask, record)
    assert seen == [0, 1, 2, 3, 4, 5]
    assert callers == {threading.current_thread()}


@pytest.mark.parametrize("blocked", ["ask", "record"])
def test_queued_calls_start_while_the_caller_is_busy(asker, threads, blocked):
    supply, given, go, begun = asker(11), [], threading.Event(), threading.Semaphore(0)

    def simulate(a, b):
        begun.release()
        return a == 0 or go.wait(30)

    def block():
        if not go.is_set():
            go.set()
            assert len(given) == 11
            assert all(begun.acquire(timeout=30) for _ in given)

    def ask(count):
        if given and blocked == "ask":
            block()
        calls = supply(count)
        given.extend(calls.ids)
        return calls

    Runner(simulate, names=NAMES, workers=threads).stream(ask, lambda _: blocked == "record" and block())
    assert go.is_set()


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_running_calls_are_saved_when_ask_is_stopped(asker, threads, kind):
    supply, seen, begun, stopped = asker(3), [], threading.Barrier(4), threading.Event()

    def simulate(a, b):
        begun.wait(30)
        return stopped.wait(30)

    def ask(count):
        if len(calls := supply(count)):
            return calls
        begun.wait(30)
        stopped.set()
        if kind is KeyboardInterrupt:
            signal.raise_signal(signal.SIGINT)
        raise KeyError

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(kind):
            Runner(simulate, names=NAMES, workers=threads).stream(ask, lambda out: seen.extend(out.ids))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sorted(seen) == [10, 11, 12]
    assert "adabatch-dispatch" not in [thread.name for thread in threading.enumerate()]


def test_an_exception_in_a_call_stops_the_stream(run, threads):
    with pytest.raises(ZeroDivisionError):
        run(lambda a, b: 1 / (a - 20), 10_000, workers=threads, stream=True)


def test_an_executor_of_unknown_size_is_filled(asker, threads):
    class Opaque(Executor):
        submit = staticmethod(threads.submit)

    runner = Runner(lambda x: time.sleep(0.02), names=NAMES, workers=Opaque())
    runner.stream(asker(120), id)
    assert runner.workers == 8


def backlog_after_a_pause(call_seconds):
    """The pause took a second, and 100 tasks have ended."""
    backlog = Backlog(SimpleNamespace(seconds=call_seconds, tasks=100))
    backlog.paused(1.0)
    return backlog


@pytest.mark.parametrize("call_seconds", [0.8, 5, 3600])
def test_the_backlog_covers_one_pause_and_little_more(call_seconds):
    backlog, ending = backlog_after_a_pause(call_seconds), stats.poisson(64 / call_seconds)
    queued = next(n for n in range(1000) if not backlog.wanted(64, 64 + n))
    assert ending.isf(0.05) <= queued <= ending.isf(0.001)
    # The workers go on while new tasks are planned, and the queue is then whole again.
    assert backlog.wanted(64, 64) - ending.mean() == pytest.approx(queued, abs=1)


@pytest.mark.parametrize("call_seconds", [None, 1e-6])
def test_an_unknown_or_very_fast_pace_fills_the_workers_but_plans_little_ahead(call_seconds):
    assert 64 < backlog_after_a_pause(call_seconds).wanted(64, 0) < 10 * 64


def test_the_busy_share_counts_the_gaps_between_rounds(batch, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock[-1]))
    runner = Runner(lambda x: clock.append(clock[-1] + 1), names=NAMES)
    assert (runner.workers, runner.busy_share) == (1, None)
    runner.run(batch(2), id)
    clock.append(clock[-1] + 6)
    runner.run(batch(2), id)
    assert runner.busy_share == 0.4
