import json
import sys
import urllib.parse

import numpy as np
import pytest

from adabatch.simulators import Command
from adabatch.simulators.runner import Runner

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the programs are sh scripts")


def sh(script, **options):
    return Command(["sh", "-c", script], **options)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("echo {b}", [1 / 3] * 2),
        ("echo {seed}.{id}", [100.10, 101.11]),
        ("echo {a:.0f}5", [5, 15]),
        ("cat; echo log; echo ' 1.5D+02 '; echo", [150] * 2),
        ("echo ${{GAIN}}", [7] * 2),
        ("head -c 3000000 /dev/zero | tr '\\0' '\\377'; echo; echo 4; yes '' | head -n 99999", [4] * 2),
        ("sleep 600 & echo 2", [2] * 2),
        ("[ {a} = 0.0 ] && echo TRUE || echo false", [1, 0]),
    ],
)
def test_the_last_line_is_the_output(run, script, expected, workers):
    assert run(sh(script, env={"GAIN": 7}), 2, workers=workers).values.tolist() == expected


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 1; echo no licence >&2; exit 3", "exited with status 3; its stderr ends: no licence"),
        ("kill -9 $$", "was killed by SIGKILL"),
        ("echo 1; echo done", "printed 'done' last, not a finite number"),
        ("echo nan", "printed 'nan' last, not a finite number"),
        ("true", "printed nothing"),
        ("echo '{{}}'", "printed '{}' last, not a JSON object with a finite number"),
        ("echo '{{1'", "printed '{1' last, not a JSON object with a finite number"),
    ],
)
def test_failures_keep_their_cause(run, script, cause):
    outputs = run(sh(script), 1)
    assert np.isnan(outputs.values[0])
    assert outputs.causes == {10: f"the program {cause}"}


def test_a_json_object_gives_named_outputs(run):
    line = '{{"log": "%s", "wait": {a}, "full": true, "cost": null}}' % ("x" * 5000)
    outputs = run(Command(["echo", line]), 2)
    np.testing.assert_equal(outputs.named, {"wait": [0, 1], "full": [1, 1], "cost": [np.nan] * 2})
    assert np.isnan(outputs.values).all()
    assert outputs.causes == {}


def test_an_int_and_a_choice_are_printed_as_such(run):
    command = Command(["sh", "-c", '[ "$1" = "first in" ] && echo $(($0 + $#))', "{a}", "{b}"])
    assert run(command, 2, kinds=[int, ("first in", "last in")]).values.tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"bad format.*Try \{b\}"):
        run(Command(["echo", "{b:.1f}"]), kinds=[int, (1.5, "auto")])


def test_a_timeout_ends_the_children(run, ends, tmp_path):
    outputs = run(sh("sleep 600 & echo $! > pid; wait", timeout=1, cwd=tmp_path), 1)
    assert outputs.causes == {10: "the program timed out after 1 s"}
    assert ends(int((tmp_path / "pid").read_text()))


@pytest.mark.skipif(sys.platform != "linux", reason="needs setsid")
def test_a_timeout_warns_and_then_ends_the_whole_tree(run, ends, tmp_path, monkeypatch):
    monkeypatch.setattr("adabatch.simulators.pools.kill.GRACE_SECONDS", 0.5)
    script = """
        trap 'echo > warned; exit' TERM
        (trap '' TERM; exec setsid sleep 600) & echo $! > stubborn
        (timeout 600 sleep 600 & echo $! > orphan)
        wait
    """
    outputs = run(sh(script, timeout=0.5, cwd=tmp_path), 1)
    assert outputs.causes[10].startswith("the program timed out")
    assert (tmp_path / "warned").exists()
    assert all(ends(int((tmp_path / name).read_text())) for name in ("stubborn", "orphan"))


def test_a_relative_program_starts_from_cwd(run, tmp_path):
    (tmp_path / "sim").write_text("#!/bin/sh\necho $#")
    command = Command(["./sim", "two words; $HOME", 3], cwd=tmp_path)
    with pytest.raises(ValueError, match="not executable"):
        run(command)
    (tmp_path / "sim").chmod(0o755)
    assert run(command, 1).values.tolist() == [2]


@pytest.mark.parametrize(
    ("args", "names", "message"),
    [
        ("echo {a}", ["a"], "give a list"),
        ([], ["a"], "args is empty"),
        (["echo", "{lod}"], ["load"], r"unknown placeholder \{lod\}.*use \{load\}"),
        (["echo", "{"], ["a"], "literal braces"),
        (["echo", "{a:d}"], ["a"], "bad format"),
        (["./no-such-program"], ["a"], "was not found"),
        (["echo"], ["seed"], "rename it"),
    ],
)
def test_bad_commands_are_refused_before_any_call(args, names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Runner(Command(args), names=names)


@pytest.mark.parametrize("inherited", [False, True])
@pytest.mark.parametrize(
    "script",
    [
        'echo "refused: $API_KEY" >&2; exit 1',
        'echo "refused: $API_KEY"',
        'printf "$API_KEY%01990d" 0 >&2; exit 1',
        'printf "$API_KEY%0190d" 0',
        'echo "{{\\"y\\": \\"$API_KEY\\"}}"',
    ],
)
def test_a_secret_is_masked_in_all_that_a_failed_call_keeps(run, monkeypatch, script, inherited):
    env = {"API_KEY": "made-up-key-456"}
    if inherited:
        monkeypatch.setenv(*env.popitem())
    outputs = run(sh(script, env=env), 1)
    assert "API_KEY}" in outputs.causes[10]
    assert "456" not in repr(outputs)


def test_masking_spares_outputs_and_short_values_but_no_line_of_a_secret(run):
    env = {"SIZE": 1000, "THREADS": 1, "PEM": "first-line\nsecond-line"}
    assert run(sh("echo $SIZE.5", env=env), 1).values.tolist() == [1000.5]
    assert run(sh('echo "$PEM"', env=env), 1).causes[10].startswith("the program printed '${PEM}' last")
    assert run(sh("echo 1 left >&2; exit 1", env=env), 1).causes[10].endswith("ends: 1 left")


@pytest.mark.parametrize("quoted", [str, repr, json.dumps, urllib.parse.quote_plus, OSError])
def test_a_secret_is_masked_in_what_a_function_returns_however_it_is_quoted(run, monkeypatch, quoted):
    monkeypatch.setenv("HUB_TOKEN", secret := 'ma"de\\up-é-a-rather-long-token-456')
    monkeypatch.setenv("TOKENIZERS_PARALLELISM", "false")
    outputs = run(lambda x: {"y": None, "why": quoted(secret), "done": "false"}, 1)
    assert ("${HUB_TOKEN}" in outputs.causes[10], "456" in repr(outputs)) == (True, False)
    assert outputs.unread["done"] == "'false'"


def test_a_secret_is_masked_in_a_caught_exception(run, monkeypatch):
    monkeypatch.setenv("HUB_TOKEN", "made-up-token")

    def refuse(x):
        raise OSError("401 for ?token=made-up-token")

    assert run(refuse, 1, catch=OSError).causes[10] == "OSError: 401 for ?token=${HUB_TOKEN}"
