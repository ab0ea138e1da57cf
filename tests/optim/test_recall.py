import numpy as np
import pytest
import torch
from botorch.utils.multi_objective import is_non_dominated

from mufasa_torch import MultiFidelityLVGP, suggest
from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.optim import NoCandidateError, arguments
from mufasa_torch.optim.shortlist import by_promise

pytestmark = pytest.mark.usefixtures("small_summaries")

BOUNDS, COSTS = torch.tensor([[0.0] * 4, [1.0] * 4]).double(), {0: 1e4, 1: 1.0}
POOL = torch.from_numpy(np.random.default_rng(0).random((1500, 4)))


def model_of(x):
    """The cheap source at `x`, and the target at the first few."""
    X = torch.cat(
        [torch.nn.functional.pad(each, (0, 1), value=s) for s, each in [(1, x), (0, x[:8])]]
    )
    y = torch.sin(9 * X[:, :4] + 4 * X[:, [1, 2, 3, 0]]).sum(-1) + 0.2 * X[:, 4] * X[:, 0]
    return MultiFidelityLVGP(X, y.unsqueeze(-1), bounds=BOUNDS).fit()


def test_a_cheap_run_that_the_table_holds_is_never_bought():
    model = model_of(POOL[:-1])
    assert len(model.train_X) < 300
    step = suggest(model, None, COSTS, candidates=POOL, sources=[1], seed=0)
    assert step.candidate_index.item() == len(POOL) - 1
    with pytest.raises(NoCandidateError):
        suggest(model, None, COSTS, candidates=POOL[:-1], sources=[1], seed=0)


def test_the_target_is_not_sent_where_the_table_knows_better():
    model = model_of(POOL)
    left_out = model.summary.is_left_out[: len(POOL)]
    x, y = POOL[left_out], model.summary.Y[: len(POOL), 0][left_out]
    mean = model.target_model().posterior(x.unsqueeze(-2)).mean.flatten()
    # Two candidates: the model prefers the first, and the table shows the second to be far better.
    regret = (y[:, None] - y).masked_fill(mean[:, None] > mean - 0.3, 0)
    pair = list(divmod(int(regret.argmax()), len(x)))
    assert regret.max() > 0.3
    options = {"candidates": x[pair], "first_stage": "mean", "second_stage": "target", "seed": 0}
    assert suggest(model, None, COSTS, **options).candidate_index.item() == 1
    assert model.summary.is_left_out.sum() == len(x)


def test_a_fit_buys_cheap_runs_only_beyond_the_table(monkeypatch):
    monkeypatch.setattr("mufasa_torch.optim.recall._PROBES", 100)
    half = POOL * torch.tensor([0.5, 1, 1, 1])
    model = model_of(half)
    row = suggest(model, BOUNDS, COSTS, "fit", seed=0).X[0]
    assert row[-1] == 1 and row[0] > 0.6
    inner = torch.tensor([[0.1] * 4, [0.4, 0.9, 0.9, 0.9]]).double()
    assert suggest(model, inner, COSTS, "fit", seed=0).X[0, -1] == 0


def test_no_failed_row_is_repeated_however_many_there_are(monkeypatch):
    monkeypatch.setattr(arguments, "_MOST_FAILED_ROWS", 5)
    failed = torch.nn.functional.pad(POOL[20:59], (0, 1))
    options = {"candidates": POOL[20:60], "X_failed": failed, "sources": [0], "seed": 0}
    assert suggest(model_of(POOL[:20]), None, COSTS, **options).candidate_index.item() == 39


def test_a_shortlist_holds_the_front_of_the_predictions():
    first, second = model_of(POOL[:40]), model_of(POOL[40:80])
    rows, aims = torch.nn.functional.pad(POOL, (0, 1)), Aims(2, {0: "minimize", 1: "maximize"})
    models = [first.snapshot(), second.snapshot()]
    means = torch.stack([each.mean(rows) for each in models], dim=-1)
    front = is_non_dominated(means * torch.tensor([-1, 1])).nonzero()[:, 0]
    order = by_promise(models, aims, rows)
    assert order.sort().values.equal(torch.arange(len(POOL)))
    assert len(front) > 3 and torch.isin(front, order[:150]).all()
