import math
import pickle

import numpy as np
import pytest
import torch

from mufasa_torch import Campaign, MuFASa
from mufasa_torch.optim import NoCandidateError

BOUNDS, COSTS = torch.tensor([[0.0, 0.0], [2.0, 1.0]], dtype=torch.float64), {0: 10.0, 1: 1.0}


def evaluate(X):
    a, b, source = X.split(1, dim=-1)
    return (a - 0.6) ** 2 + 3 * (b - 0.3) ** 2 + source * (0.2 + 0.1 * a)


def test_a_campaign_asks_the_same_runs_for_the_same_seed():
    loop = MuFASa(BOUNDS, COSTS, seed=3)
    campaign = Campaign({"a": (0, 2), "b": (0, 1)}, {"0": 10, "1": 1}, "0", seed=3)
    for _ in range(7):
        X, asked = loop.ask(2), campaign.ask(2)
        np.testing.assert_allclose(asked.astype(float), X, atol=1e-9)
        loop.tell(X, evaluate(X))
        campaign.tell(asked.assign(y=evaluate(X)[:, 0].numpy()))
    assert (loop.train_X[:, -1] == 0).any()
    assert loop.expected_gain.item() == pytest.approx(campaign.expected_gain)
    np.testing.assert_allclose(campaign.recommend()[["a", "b"]].astype(float), loop.recommend())
    np.testing.assert_allclose(loop.recommend(), [0.6, 0.3], atol=0.1)


def test_a_batch_keeps_each_replicate_to_its_own_seed_and_budget():
    batch = MuFASa(BOUNDS, COSTS, seed=[4, 5], budget=32).run(evaluate)
    alone = MuFASa(BOUNDS, COSTS, seed=5, budget=32).run(evaluate)
    torch.testing.assert_close(batch.train_X[1, :4], alone.train_X[:4], atol=1e-3, rtol=0)
    assert ((batch.spent > 22) & (batch.spent <= 32)).all()
    assert batch.recommend().shape == (2, 2) and batch.train_Y.shape[::2] == (2, 1)


def test_failures_and_codes_are_screened_in_one_replicate_alone():
    loop = MuFASa(BOUNDS, COSTS, seed=[0, 1], outcome_constraints={1: (None, 1.0)})
    X = loop.ask(8)
    Y = torch.cat([evaluate(X), X[..., :1]], dim=-1)
    Y[0, 1, 0], Y[0, 2] = -999.0, math.nan
    loop.tell(X, Y)
    assert loop.train_Y.isnan().nonzero().tolist() == [[0, 1, 0], [0, 2, 0], [0, 2, 1]]
    assert loop.ask().isfinite().all()
    with pytest.raises(ValueError, match="different numbers of results"):
        _ = loop.model


def test_a_fit_stops_once_the_models_own_error_is_within_the_tolerance():
    loop = MuFASa(BOUNDS, COSTS, "fit", tolerance=0.1, iterations=60).run(evaluate)
    x = torch.rand(500, 2, generator=torch.Generator().manual_seed(0)).double() * BOUNDS[1]
    claimed = loop.model.target_model().posterior(x).variance.mean().sqrt().item()
    assert len(loop.train_X) < 60 and loop.expected_gain <= 0.1
    assert claimed == pytest.approx(loop.expected_gain.item(), rel=0.2)
    with pytest.raises(NoCandidateError, match="tolerance"):
        loop.ask()


def test_runs_for_a_threshold_gather_at_the_crossing_and_predict_gives_its_chance():
    campaign = Campaign({"a": (0, 2), "b": (0, 1)}, {"rig": 1}, "rig", "threshold", threshold=1)
    rig = {"rig": lambda a, b: (a - 0.6) ** 2 + 3 * (b - 0.3) ** 2}
    runs = campaign.run(rig, 18, progress=False)
    assert (runs["y"][-6:] - 1).abs().median() < 0.1
    above = campaign.predict({"a": [0.6, 1.9], "b": [0.3, 0.9]})["chance_above"]
    assert above.tolist() == pytest.approx([0, 1], abs=0.01)
    assert 0 < campaign.expected_gain < 0.05
    assert "crosses 1" in campaign.plot().get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="goal is 'threshold' has no best"):
        campaign.best()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "threshold"}, "go together"),
        ({"threshold": 1.0}, "go together"),
        ({"target_source": 2}, "the sources are"),
        ({"seed": [-1]}, "from 0 up"),
        ({"integer_dims": [5]}, "there are 2 inputs"),
        ({"budjet": 3}, "no keyword 'budjet'"),
    ],
)
def test_bad_arguments_are_named_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MuFASa(BOUNDS, COSTS, **options)


def test_a_bad_result_changes_nothing():
    loop = MuFASa(BOUNDS, COSTS, seed=[0, 1])
    X = loop.ask(2)
    with pytest.raises(ValueError, match=r"`Y` must have shape \(2, 2, 1\)"):
        loop.tell(X, evaluate(X)[..., 0])
    with pytest.raises(ValueError, match="source 7"):
        loop.tell(torch.stack([X[0], X[1] + 6]), evaluate(X))
    assert loop.train_X.shape == (2, 0, 3) and not loop.spent.any()


def test_what_no_model_could_take_is_refused_before_it_is_recorded():
    for options in ({"warp": "lgo"}, {"model_options": {"kernel": "x"}}):
        with pytest.raises(ValueError, match="must be"):
            MuFASa(BOUNDS, COSTS, **options)
    loop = MuFASa(BOUNDS, COSTS, warp="log", outcome_constraints={1: (None, 1.0)})
    X = loop.ask(3)
    with pytest.raises(ValueError, match="no logarithm"):
        loop.tell(X, -evaluate(X).repeat(1, 2))
    loop.tell(X, evaluate(X) * X.new_tensor([1, math.nan]))
    with pytest.raises(ValueError, match="until each outcome has a result"):
        pickle.loads(pickle.dumps(loop)).recommend()


@pytest.mark.parametrize("constraints", [[], ["a + b == 1"]])
def test_no_two_runs_of_a_batch_all_but_coincide(constraints):
    inputs = {"a": (0, 1), "b": (0, 1)}
    campaign = Campaign(inputs, {"rig": 1}, "rig", input_constraints=constraints)
    first = campaign.ask(24)
    campaign.tell(first.assign(y=(first["a"] - 0.3) ** 2 + (first["b"] - 0.7) ** 2, noise=1e-6))
    for batch in (first, campaign.ask(4)):
        assert torch.pdist(torch.tensor(batch[["a", "b"]].to_numpy())).min() > 2e-3
