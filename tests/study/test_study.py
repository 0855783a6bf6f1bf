import numpy as np
import pytest
import torch

from adabatch import Study
from adabatch.simulators import SimulatorError
from tests import toys
from tests.toys import GRID, SQUARE, bowl, finish, outputs


def study(budget=400, **keywords):
    return Study(SQUARE, 0.8, budget, **keywords)


@pytest.mark.parametrize("with_ids", [True, False])
@pytest.mark.slow
def test_pieces_in_any_order_give_what_estimate_gives(with_ids):
    ours, rng = study(), np.random.default_rng(0)
    while not ours.done:
        batch = ours.ask()
        values, told = outputs(batch), 0
        for piece in np.array_split(rng.permutation(len(batch)), 3):
            assert len(ours.ask()) == len(batch) - told
            ours.tell(batch.rows[piece], values[piece], ids=batch.ids[piece] if with_ids else None)
            told += len(piece)
            if ours.calls < 300:
                ours.result()
            if told == len(batch):
                break
    toys.assert_same(ours.result(), toys.run(budget=400, vectorized=False))
    assert len(ours.ask()) == 0


def test_a_call_told_twice_counts_once_even_rounds_later():
    ours = study()
    first = ours.ask()
    ours.tell(first.rows.round(2), outputs(first), ids=first.ids)
    ours.tell(None, np.zeros(2 * len(first)), ids=np.tile(first.ids, 2))
    ours.ask()
    ours.tell(first.rows, outputs(first) + 9, ids=first.ids)
    toys.assert_same(finish(ours), finish(study()))


def test_seeds_are_distinct():
    seeds = study(10**6, initial_replicates=10_000).ask().seeds
    assert len(set(seeds)) == len(seeds) == 200_000
    assert 0 <= seeds.min() < seeds.max() < 2**31


@pytest.mark.slow
def test_rows_told_first_are_the_initial_design():
    ours, rows = study(), GRID[::53]
    ours.tell(rows, bowl(rows))
    assert ours.result().rounds == 0
    assert len(ours.ask()) < 10
    assert finish(ours).calls == 400
    few = study()
    few.tell(rows[:5], bowl(rows[:5]))
    assert len(few.ask().sites) == 15


def test_unasked_rows_leave_the_budget_exact():
    ours = study(100)
    ours.ask()
    ours.tell(GRID[:90], bowl(GRID[:90]))
    assert len(ours.ask()) == 10


def test_summaries_equal_their_rows():
    sites, values = GRID[::67], np.random.default_rng(0).normal(size=(24, 6)) + bowl(GRID[::67])[:, None]
    raw, summed = study(), study()
    raw.tell(np.repeat(sites, 6, axis=0), values.ravel())
    summed.tell_summaries(sites, values.mean(axis=1), [6] * 24, values.std(axis=1, ddof=1))
    assert summed.calls == 144
    np.testing.assert_allclose(summed.result().predict(GRID), raw.result().predict(GRID), atol=1e-9)


def test_summaries_answer_the_calls_asked_for():
    ours = study()
    batch = ours.ask()
    ours.tell_summaries(batch.sites, bowl(batch.sites), batch.counts, np.full(20, 0.1))
    assert ours.ask().ids.min() == ours.calls == len(batch)


def test_rows_through_float32_are_the_sites_asked_for():
    ours = study()
    batch = ours.ask()
    ours.tell(
        torch.tensor(batch.rows, dtype=torch.float32, requires_grad=True),
        torch.tensor(outputs(batch))[:, None],
    )
    assert (ours.result().design.sites == batch.sites).all()


@pytest.mark.parametrize("model", ["gp", "tgp", "hetgp"])
def test_sites_a_hair_apart(model):
    rows = np.concatenate([GRID[::41], GRID[::41] + 1e-12])
    ours = study(80, model=model, noise_variance=0)
    ours.tell(rows, bowl(rows))
    assert len(ours.result().design) == 80
    assert np.abs(ours.result().predict(rows)[0] - bowl(rows)).max() < 1e-3


@pytest.mark.parametrize(
    ("tell", "message"),
    [
        (lambda s, b: s.tell(b.rows, np.zeros(3)), r"outputs has shape \(3,\): expected \(120,\)"),
        (lambda s, b: s.tell(b.rows[:, :1], np.zeros(120)), r"expected \(n, 2\)"),
        (lambda s, b: s.tell([[0.5, 0.5], [0.5, 7]], [1, 2]), "x2 of row 1 is 7: the bounds are 0 to 1"),
        (lambda s, b: s.tell([[0.5, np.nan]], [1]), "finite"),
        (lambda s, b: s.tell(b.rows, np.zeros(120), ids=b.ids + 1), "ids 0 to 119"),
        (lambda s, b: s.tell(b.rows, np.zeros(120), ids=b.ids[::-1]), "out of step"),
        (lambda s, b: s.tell(b.rows, ["a"] * 120), "real numbers"),
        (
            lambda s, b: s.tell(np.random.default_rng(0).random((2_001_000, 2)), np.zeros(2_001_000)),
            "2,000,000 distinct rows",
        ),
        (lambda s, b: s.tell_summaries([[0, 0]], [1], [2.5], [1]), "count of row 0"),
        (lambda s, b: s.tell_summaries([[0, 0]], [1], [3], [-1]), "sd of row 0"),
        (lambda s, b: s.result(), "No output"),
    ],
)
@pytest.mark.slow
def test_a_bad_tell_is_named_and_changes_nothing(tell, message):
    ours = study(initial_replicates=6)
    with pytest.raises((ValueError, TypeError), match=message):
        tell(ours, ours.ask())
    assert (ours.calls, len(ours.ask())) == (0, 120)


def test_tells_with_and_without_ids_mix():
    ours = study(initial_replicates=6)
    batch = ours.ask()
    values = outputs(batch)
    ours.tell(batch.rows[3:5].round(5), values[3:5])
    ours.tell(batch.rows[:2], values[:2], ids=batch.ids[:2])
    assert (ours.calls, len(ours.ask())) == (4, len(batch) - 4)
    assert ours.result().design.means == pytest.approx([values[[0, 1, 3, 4]].mean()])


def test_a_retry_replaces_a_failure():
    ours = study()
    ours.ask()
    for value in (None, 1.5, 7.0):
        ours.tell(None, [value], ids=[0])
    result = ours.result()
    assert (result.calls, result.failed, result.design.means.tolist()) == (1, 0, [1.5])


def test_a_failed_initial_design_is_reported_and_then_repeated():
    ours = study()
    batch = ours.ask()
    ours.tell(batch.rows, [None] * len(batch))
    with pytest.raises(SimulatorError, match=f"All {len(batch)} calls"):
        ours.ask()
    assert (ours.ask().sites == batch.sites).all()
    assert toys.error(finish(ours)) < 0.04
