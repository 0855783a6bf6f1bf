import argparse
import json
import sys
from fractions import Fraction
from functools import partial
from pathlib import Path

import pytest

from adabatch.experiments.objects import build, locate
from adabatch.models import ReplicatedGP
from adabatch.run import _main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line):
        monkeypatch.setattr(sys, "argv", ["run", *line.split()])
        _main()

    return run


def test_positional_arguments_methods_and_nested_targets():
    half = {"_target_": "fractions.Fraction.from_float", "_args_": [0.5], "_note": "exact"}
    assert build({"_target_": "fractions:Fraction", "_args_": [half, 2]}, "x") == Fraction(1, 4)
    assert build({"_target_": "dict", "a": [half], "b": {"c": 1}}, "x") == {"a": [0.5], "b": {"c": 1}}
    assert locate("fractions:Fraction.from_float", "x") == Fraction.from_float


def test_a_partial_model_is_one_that_a_journal_can_name():
    model = build({"_target_": "adabatch.models.ReplicatedGP", "_partial_": True, "kernel": "rbf"}, "model")
    assert (partial(model).func, model.keywords) == (ReplicatedGP, {"kernel": "rbf"})


@pytest.mark.parametrize(
    ("inner", "kind", "message"),
    [
        ({"_target_": "float", "_args_": ["a"]}, ValueError, "^could not convert string to float: 'a'$"),
        ({"_target_": "float", "a": 1}, TypeError, "^float"),
        ({"_target_": "fractions.Fraction.no"}, ValueError, r"^x\.a\._target_ is 'fractions.Fraction.no'"),
        ({"_target_": "fractoins.Fraction"}, ValueError, "No module named 'fractoins'"),
        ({"_target_": "math.pi"}, ValueError, "^x: .*callable"),
    ],
)
def test_errors_are_plain(inner, kind, message):
    with pytest.raises(kind, match=message):
        build({"_target_": "dict", "a": inner}, "x")


def test_a_module_hidden_by_its_function(tmp_path, monkeypatch):
    (tmp_path / "hider").mkdir()
    (tmp_path / "hider/__init__.py").write_text("from hider.make import make\n")
    (tmp_path / "hider/make.py").write_text("def make():\n    return 3\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("hider.make", "hider.make.make"):
        assert locate(name, "x")() == build({"_target_": name}, "x") == 3


@pytest.mark.slow
def test_a_saved_config_runs_again(run, tmp_path, capsys):
    (tmp_path / "mine/problem").mkdir(parents=True)
    (tmp_path / "mine/saved_ramp.py").write_text("def ramp(x, rng):\n    return x[0] + rng.normal()\n")
    text = "function: saved_ramp.ramp\nbounds: {load: [0, 1]}\nthreshold: 0.25\n"
    (tmp_path / "mine/problem/ramp.yaml").write_text(text)
    run("--config-dir mine problem=ramp scheme=FB budget=60 seed=3 hydra.run.dir=a")
    sys.path.remove(str(tmp_path / "mine"))
    del sys.modules["saved_ramp"]
    run(f"--config-path {tmp_path}/a/.hydra hydra.run.dir=b")
    run("--config-path b/.hydra hydra.run.dir=c")
    first, last = (json.loads(Path(name, "result.json").read_text()) for name in "ac")
    assert (last["problem"], last["scheme"], last["model"], last["seed"]) == ("ramp", "FB", "auto", 3)
    assert last["settings"] == first["settings"]
    assert Path("c/design.csv").read_text() == Path("a/design.csv").read_text()
    with pytest.raises(SystemExit, match="1"):
        run("--config-path=a/.hydra model=tgp hydra.run.dir=d")
    assert "model=tgp cannot be chosen in a saved config" in capsys.readouterr().err


def test_an_argparse_that_checks_help_as_it_is_added(run, monkeypatch, capsys):
    original = argparse.ArgumentParser.add_argument

    def strict(parser, *flags, **keywords):
        if not isinstance(text := keywords.get("help", ""), str):
            raise ValueError("badly formed help string")
        text % {"prog": "", "default": ""}
        return original(parser, *flags, **keywords)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", strict)
    run("--cfg job seed=7")
    assert "seed: 7" in capsys.readouterr().out
    assert argparse.ArgumentParser.add_argument is strict
