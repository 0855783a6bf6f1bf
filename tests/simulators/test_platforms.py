"""What Windows and macOS need, with mocks in their place."""

import io
import os
import subprocess
import sys
from multiprocessing import Pipe
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from adabatch.simulators import Command
from adabatch.simulators.calls import program
from adabatch.simulators.pools import groups, kill, processes, worker

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the mocks stand on POSIX")


@pytest.fixture
def _windows(monkeypatch):
    for module in (groups, processes, program, kill, worker):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))


@pytest.mark.usefixtures("_windows")
def test_windows_starts_one_located_process_out_of_reach_of_ctrl_c(run, tmp_path, monkeypatch):
    (tmp_path / "sim").touch(0o755)
    process = Mock(pid=7, stdout=io.BytesIO(b"3\r\n"), stderr=io.BytesIO(), returncode=0, wait=lambda *_: 0)
    monkeypatch.setattr(subprocess, "Popen", popen := Mock(return_value=process))
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    assert run(Command(["sim", "{a}"], env={"PATH": tmp_path}), 1).values.tolist() == [3]
    popen.assert_called_once()
    assert popen.call_args.args[0] == [str(tmp_path / "sim"), "0.0"]
    assert popen.call_args.kwargs["creationflags"] == 512


@pytest.mark.usefixtures("_windows")
def test_windows_ends_a_tree_without_groups(ends):
    with subprocess.Popen(["sh", "-c", "sleep 600 & echo $!; wait"], stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
        kill.end_trees([parent.pid])
    assert ends(child)


@pytest.mark.usefixtures("_windows")
def test_windows_waits_for_more_than_63_workers(monkeypatch):
    def wait(handles, timeout):
        assert len(handles) <= 63
        return [handle for handle in handles if handle in (5, 199)]

    monkeypatch.setattr(processes, "wait", wait)
    assert processes._wait(list(range(200)), 1) == [5, 199]


@pytest.mark.usefixtures("_windows")
def test_a_windows_worker_and_its_children_ignore_ctrl_c(monkeypatch):
    monkeypatch.setattr(worker, "ctypes", ctypes := Mock())
    monkeypatch.setattr(worker, "signal", Mock())
    worker._detach(None)
    ctypes.windll.kernel32.SetConsoleCtrlHandler.assert_called_once_with(None, True)


def test_a_worker_that_is_not_forked_keeps_its_pipe_from_its_children(monkeypatch):
    monkeypatch.setattr(worker, "FORKS", False)
    monkeypatch.setattr(worker, "signal", Mock())
    monkeypatch.setattr(worker, "faulthandler", Mock())
    monkeypatch.setattr(os, "setsid", Mock())
    ours, theirs = Pipe()
    ours.close()
    with theirs:
        os.set_inheritable(theirs.fileno(), True)
        worker.start([theirs])
        assert not os.get_inheritable(theirs.fileno())
