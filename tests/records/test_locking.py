import errno
import os
import pickle
import subprocess
import sys
from contextlib import nullcontext
from unittest.mock import Mock

import pytest

from adabatch.records import journal as journals
from adabatch.records import locks
from adabatch.records.journal import Journal, JournalError

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, flock or a folder's descriptor")

CLAIM = """
import sys
from adabatch.records import journal as journals
from adabatch.records import locks
locks._LOCK_BESIDE = sys.argv[2] == "True"
journal = journals.Journal(sys.argv[1])
list(journal.read())
journal.claim()
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


@pytest.fixture
def writer(path):
    journal = Journal(path)
    journal.begin({})
    yield journal
    journal.close()


def loaded(path):
    journal = Journal(path)
    list(journal.read())
    return journal


def numbers(path):
    return [record["n"] for record in list(Journal(path).read())[1:]]


def python(code, path):
    return [sys.executable, "-c", code, path, str(locks._LOCK_BESIDE)]


def in_use(path):
    other = subprocess.run(python(CLAIM + "journal.close()", path), capture_output=True, text=True)
    assert other.returncode == 0 or "is in use" in other.stderr, other.stderr
    return other.returncode != 0


def broken(*_, **__):
    raise OSError(errno.EIO, "Input/output error")


@pytest.mark.parametrize("beside", sorted({True, sys.platform == "win32"}))
def test_the_lock_outlasts_readers_and_leaves_no_litter(path, monkeypatch, beside):
    monkeypatch.setattr(locks, "_LOCK_BESIDE", beside)
    writer = Journal(path)
    writer.begin({})
    second = loaded(path)
    second.claim()
    second.close()
    assert in_use(path)
    writer.close()
    assert list(path.parent.iterdir()) == [path]
    assert not in_use(path)


def test_a_stale_writer_neither_drops_the_lock_nor_keeps_it(path, writer):
    second = loaded(path)
    second.append({"n": 1})
    with pytest.raises(JournalError, match="another writer"):
        writer.append({"n": 2})
    assert in_use(path)
    third = loaded(path)
    third.append({"n": 3})
    third.close()
    assert not in_use(path)
    assert numbers(path) == [1, 3]


@posix
def test_a_forked_worker_neither_drops_the_lock_nor_keeps_it(path, writer):
    writer.close()
    forks = (
        CLAIM
        + """
import os
if not os.fork():
    journal.close()
    os._exit(0)
os.wait()
if not os.fork():
    print(flush=True)
sys.stdin.read()
"""
    )
    with subprocess.Popen(python(forks, path), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        with pytest.raises(JournalError, match="in use"):
            writer.claim()
        parent.kill()
        parent.wait()
        writer.append({"n": 1})
    assert numbers(path) == [1]


@posix
def test_a_file_system_without_locks_works(path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    journal = Journal(path)
    journal.begin({})
    journal.append({"n": 1})
    journal.close()
    assert numbers(path) == [1]


def test_a_record_that_cannot_be_synced_is_taken_back(path, writer, monkeypatch):
    monkeypatch.setattr(journals, "_SYNC_SECONDS", -1)
    with monkeypatch.context() as patch:
        patch.setattr(journals, "_flush", broken)
        with pytest.raises(OSError, match="All that was saved is intact"):
            writer.append({"n": 1})
    assert numbers(path) == []
    writer.append({"n": 1})
    assert numbers(path) == [1]


@pytest.mark.parametrize("by", ["timer", "close"])
def test_an_accepted_record_stays_when_its_sync_fails(path, writer, monkeypatch, by):
    monkeypatch.setattr(journals, "_SYNC_SECONDS", 3600)
    writer.append({"n": 1})
    monkeypatch.setattr(journals, "_flush", broken)
    timer = writer._timer
    timer.cancel()
    with pytest.warns(RuntimeWarning, match="do not tell them again"):
        timer.function() if by == "timer" else writer.close()
    with pytest.raises(OSError, match="Input/output error"):
        writer.append({"n": 2})
    monkeypatch.undo()
    writer.append({"n": 2})
    assert numbers(path) == [1, 2]


@posix
def test_the_folder_of_a_new_journal_is_synced(path, monkeypatch):
    synced = []
    monkeypatch.setattr(journals, "_flush", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    Journal(path).begin({})
    assert synced == [path.stat().st_ino, path.parent.stat().st_ino]


@pytest.mark.parametrize(("failure", "plain_syncs"), [(None, 0), (errno.ENOTSUP, 1), (errno.EIO, 0)])
def test_macos_is_asked_to_flush_the_drive(path, writer, monkeypatch, failure, plain_syncs):
    fcntl, fsync = Mock(F_FULLFSYNC=51), Mock()
    fcntl.fcntl.side_effect = failure and OSError(failure, os.strerror(failure))
    with monkeypatch.context() as patch:
        patch.setattr(journals, "_SYNC_SECONDS", -1)
        patch.setattr(journals, "sys", Mock(platform="darwin"))
        patch.setitem(sys.modules, "fcntl", fcntl)
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="is intact") if failure == errno.EIO else nullcontext():
            writer.append({"n": 1})
    fcntl.fcntl.assert_called_with(writer._file.fileno(), 51)
    assert fsync.call_count == plain_syncs
    assert numbers(path) == ([] if failure == errno.EIO else [1])


def test_pickling_points_to_load(writer):
    with pytest.raises(TypeError, match=r"Study\.load\("):
        pickle.dumps(writer)
