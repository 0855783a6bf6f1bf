import errno
import shutil
import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import adabatch
from adabatch import JournalError, Study, schemes
from adabatch.records.journal import Journal
from tests import toys
from tests.toys import SQUARE, assert_same, finish, noisy, run

SAMPLE = Path(__file__).parent / "samples" / "journal-v1.jsonl"
ROOT = Path(__file__).parents[2]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and locks")

# Each child of one warm interpreter is killed at a seeded call, and the next takes over its journal.
KILLER = """
import os, signal, sys, numpy as np, torch, adabatch.study.driver
from tests import toys
torch.set_num_threads(1)
for scheme in toys.SCHEMES:
    budget = 90 if scheme == "cIMSPE" else 300
    for moment in np.random.default_rng(len(scheme)).integers(1, budget // 3, 3):
        if not os.fork():
            calls = iter(range(moment, -1, -1))
            def simulate(x, rng):
                if not next(calls):
                    os.kill(os.getpid(), signal.SIGKILL)
                return toys.noisy(x, rng)
            path = f"{sys.argv[1]}/{scheme}"
            toys.run(simulate, budget, scheme=scheme, vectorized=False, journal=path)
            os._exit(0)
        assert os.wait()[1] == signal.SIGKILL
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "study.jsonl"
    result = run(budget=150, vectorized=False, journal=path)
    return path.read_bytes(), result


@posix
@pytest.mark.slow
def test_killed_runs_resume_to_the_unbroken_result(tmp_path):
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], check=True, cwd=ROOT)
    for scheme in toys.SCHEMES:
        budget, calls = 90 if scheme == "cIMSPE" else 300, []
        saved = Study.load(tmp_path / scheme).calls

        def counted(x, rng, calls=calls):
            calls.append(x)
            return noisy(x, rng)

        resumed = run(
            counted, budget, scheme=scheme, vectorized=False, journal=tmp_path / scheme, same_simulator=True
        )
        assert (
            saved
            == np.random.default_rng(len(scheme)).integers(1, budget // 3, 3).sum()
            == budget - len(calls)
        )
        assert_same(resumed, run(budget=budget, scheme=scheme, vectorized=False))


@settings(max_examples=15)
@given(st.floats(0, 1))
@pytest.mark.slow
def test_a_journal_cut_at_any_byte_resumes(finished, tmp_path_factory, share):
    path = tmp_path_factory.mktemp("cut") / "study.jsonl"
    path.write_bytes(finished[0][: round(share * len(finished[0]))])
    assert_same(run(budget=150, vectorized=False, journal=path), finished[1])
    assert Study.load(path).calls == 150


@given(st.floats(0, 1), st.sampled_from(["flip", "drop", "repeat"]))
def test_damage_is_refused_and_left_as_it_was(finished, tmp_path_factory, share, kind):
    lines = finished[0].splitlines(keepends=True)
    i = round(share * (len(lines) - 2))
    flipped = bytearray(lines[i])
    flipped[int(share * 7919) % (len(flipped) - 1)] ^= 1
    lines[i : i + 1] = {"flip": [bytes(flipped)], "drop": [], "repeat": [lines[i]] * 2}[kind]
    path = tmp_path_factory.mktemp("damaged") / "study.jsonl"
    path.write_bytes(b"".join(lines))
    with pytest.raises(JournalError, match="damaged"):
        run(pytest.fail, 150, journal=path)
    assert path.read_bytes() == b"".join(lines)


@pytest.mark.parametrize(
    "keywords",
    [
        {"model": "tgp", "scheme": "ADSA"},
        {"model": "hetgp", "scheme": schemes.RB([5, 10], optimizer="gradient"), "refit_every": 2},
        {"model": partial(adabatch.models.ReplicatedGP, kernel="matern32"), "side": "below"},
        {"threshold": adabatch.Quantile(0.8), "measure": [stats.beta(2, b=3), None], "tolerance": 0.02},
    ],
)
@pytest.mark.slow
def test_loading_before_every_round_changes_nothing(path, keywords):
    def outputs(batch):
        return toys.bowl(batch.rows) + (toys.outputs(batch) - toys.bowl(batch.rows)) * (
            0.1 + batch.rows[:, 0]
        )

    keywords = {"bounds": SQUARE, "threshold": 0.8, "budget": 400, **keywords}
    unbroken, _ = Study(**keywords), Study(**keywords, journal=path)
    while not unbroken.done:
        for study in (unbroken, Study.load(path)):
            batch = study.ask()
            study.tell(batch.rows, outputs(batch))
    assert Study.load(path).done
    assert_same(Study.load(path).result(), unbroken.result())


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.slow
def test_an_exception_keeps_finished_chunks(path, stop):
    chunks, sizes = iter([noisy] * 9), {"chunk_size": 16, "initial_replicates": 10}
    with pytest.raises(stop):
        run(lambda x, rng: next(chunks, partial(throw, stop))(x, rng), journal=path, **sizes)
    assert Study.load(path).calls == 144
    assert_same(run(journal=path, same_simulator=True, **sizes), run(**sizes))


def throw(kind, *_):
    raise kind


def test_a_larger_budget_extends_a_finished_study(path, finished):
    path.write_bytes(finished[0])
    assert_same(run(noisy, 150, journal=path), finished[1])
    assert path.read_bytes() == finished[0]
    longer = run(budget=400, journal=path)
    assert longer.calls == Study.load(path).budget == 400
    assert (longer.design.sites[: len(finished[1].design)] == finished[1].design.sites).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"scheme": "FB"}, "scheme is 'MSA' there and 'FB' here"),
        ({"scheme": schemes.MSA(keep=0.5)}, "scheme.keep is 0.7 there and 0.5 here"),
        ({"budget": 100}, "budget is 150"),
    ],
)
def test_other_settings_are_refused(path, finished, keywords, message):
    path.write_bytes(finished[0] + b'{"type":"to')
    with pytest.raises(JournalError, match=message):
        run(pytest.fail, **{"budget": 150, **keywords}, journal=path)
    assert path.read_bytes() == finished[0] + b'{"type":"to'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"my notes", "not an adabatch journal"),
        (b'{"format":"adabatch-journal","format_version":6}\n', "version 6"),
    ],
)
def test_other_files_are_left_alone(path, content, message):
    path.write_bytes(content)
    with pytest.raises(JournalError, match=message):
        run(pytest.fail, journal=path)
    assert path.read_bytes() == content


def test_code_must_be_passed_again(path):
    def noise(x):
        return 0.04 + 0 * x[:, 0]

    result = run(budget=100, noise_variance=noise, journal=path)
    with pytest.raises(JournalError, match=r"Study.load\(path, noise_variance="):
        Study.load(path)
    assert_same(Study.load(path, noise_variance=noise).result(), result)


@posix
def test_a_second_writer_is_refused(path):
    first = Study(SQUARE, 0.8, 100, journal=path)
    batch = first.ask()
    other = subprocess.run([sys.executable, "-m", "adabatch", "ask", path], capture_output=True, text=True)
    assert (other.returncode, "in use" in other.stderr) == (1, True)
    Study.load(path).tell(batch.rows[:1], [1.0])
    with pytest.raises(JournalError, match="another writer"):
        first.tell(batch.rows, toys.outputs(batch))
    assert (first.calls, Study.load(path).calls) == (0, 1)


@posix
def test_a_full_disk_loses_nothing_saved(path, finished):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, before[0][1]))
    try:
        with pytest.raises(OSError, match="All that was saved is intact") as caught:
            run(budget=150, vectorized=False, journal=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before[0])
        signal.signal(signal.SIGXFSZ, before[1])
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == finished[0][: finished[0].rindex(b"\n", 0, 9000) + 1]
    assert_same(run(budget=150, vectorized=False, journal=path), finished[1])


def test_a_record_is_synced_though_no_other_follows(path, monkeypatch):
    journal, complete = Journal(path), threading.Event()
    journal.begin({})
    monkeypatch.setattr(
        "adabatch.records.journal._flush", lambda _: b"last" in path.read_bytes() and complete.set()
    )
    journal.append({"type": "last"})
    assert complete.wait(30)


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_format_1_opens_whole_and_goes_on(path, line_end):
    shutil.copy(SAMPLE, path)
    path.write_bytes(path.read_bytes().replace(b"\n", line_end))
    study = Study.load(path)
    result = study.result()
    assert (result.calls, result.failed, result.rounds, study.budget, result.names) == (
        133,
        2,
        6,
        280,
        ("load", "speed"),
    )
    assert result.design.counts @ result.design.means == pytest.approx(104.5999)
    assert finish(study).calls == 280


def test_blank_lines_are_harmless_and_old_mac_line_ends_are_not_a_torn_line(path, finished):
    path.write_bytes(finished[0] + b"\n\n")
    assert run(budget=200, journal=path).calls == Study.load(path).calls == 200
    path.write_bytes(finished[0].replace(b"\n", b"\r"))
    with pytest.raises(JournalError, match="damaged"):
        run(pytest.fail, 150, journal=path)
