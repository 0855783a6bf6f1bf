import json
from pathlib import Path

import numpy as np
import pytest
import torch

import adabatch
from adabatch.bermudan import BasketPut, Policy
from adabatch.bermudan.rule import Rule
from adabatch.bermudan.schedule import Schedule
from adabatch.bermudan.view import View

SAMPLE = Path(__file__).parent / "samples" / "policy-v1.json"


def test_format_1_opens_and_other_files_are_refused(tmp_path):
    assert Policy.load(SAMPLE).should_exercise(3, [30, 33, 39, 45]).tolist() == [True, True, False, False]
    stored = json.loads(SAMPLE.read_text())
    for change, message in [
        ({"format_version": 4}, "newer"),
        ({"payoff": None}, "payoff="),
        ({"rules": 1}, "damaged"),
    ]:
        (tmp_path / "policy.json").write_text(json.dumps(stored | change))
        with pytest.raises(ValueError, match=message):
            Policy.load(tmp_path / "policy.json")


def test_format_3_opens():
    policy = Policy.load(SAMPLE.with_name("policy-v3.json"))
    assert policy.schedule.times == (0, 0.25, 0.5, 0.6, 1)
    states = [[60, 0.04], [97, 0.04], [97, 0.0], [110, 0.04]]
    assert policy.should_exercise(1, states, rights=1).tolist() == [True, False, False, False]
    assert policy.should_exercise(4, states, rights=2).tolist() == [True, True, True, False]


def empty_policy():
    return Policy(View(BasketPut(50), 2, (0, 1), False, False), Schedule([1, 2]), torch.device("cpu"))


def policy_with_a_trend():
    prices = np.random.default_rng(0).uniform(20, 40, (30, 2))
    study = adabatch.Study([(20, 40)] * 2, 0.0, 30, noise_variance=0)
    study.tell(prices, 6 - (prices[:, 0] - 20) ** 2 / 50 - (prices[:, 1] - 20) / 3)
    model, policy = study.result().model, empty_policy()
    assert model.trend_module is not None
    policy.rules[1, 1] = Rule.of(model.surrogate())
    return policy


def test_a_policy_follows_a_fit_with_facets(tmp_path):
    prices, others = np.random.default_rng(0).uniform(20, 40, (2, 150, 2))
    study = adabatch.Study([(20, 40)] * 2, 0.0, 150, noise_variance=0)
    study.tell(prices, prices.max(axis=1) - 33)
    model, policy = study.result().model, empty_policy()
    assert "2 planes" in model.in_words()
    policy.rules[1, 1] = Rule.of(model.surrogate())
    policy.save(tmp_path / "policy.json")
    exercised = Policy.load(tmp_path / "policy.json").should_exercise(1, others)
    assert np.mean(exercised == (others.max(axis=1) >= 33)) > 0.98


def test_a_policy_keeps_its_trend_in_a_file(tmp_path):
    policy_with_a_trend().save(tmp_path / "policy.json")
    prices = torch.tensor([[20.0, 20], [30, 26], [40, 35]], dtype=torch.float64)
    for path in (tmp_path / "policy.json", SAMPLE.with_name("policy-v2.json")):
        advantage = Policy.load(path).rules[1, 1].advantage(prices)  # On the model's own scale.
        assert (6 * advantage / advantage[0]).tolist() == pytest.approx([6, 2, -7], abs=0.01)
