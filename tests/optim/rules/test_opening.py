"""The default rule before the target is observed, and when a source misleads."""

import pytest
import torch
from botorch.acquisition import ExpectedImprovement

from mufasa_torch import MultiFidelityLVGP, suggest
from mufasa_torch.utils.checks import DataError

COSTS = {0: 20.0, 1: 1.0}
LINE = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
GRID = torch.linspace(0, 1, 2001, dtype=torch.float64).unsqueeze(-1)


def two_wells(x):
    """Lowest at 0.78, with a shallower well at 0.22."""
    return -(-((x - 0.78) / 0.12).square()).exp() - 0.6 * (-((x - 0.22) / 0.12).square()).exp()


def rows(inputs, source):
    return torch.tensor([[x, source] for x in inputs], dtype=torch.float64)


def model_of(X, cheap, sign=1):
    Y = sign * two_wells(X[..., :1]).where(X[..., 1:] == 0, cheap(X[..., :1]))
    return MultiFidelityLVGP(X, Y, sources=[0, 1], bounds=LINE).fit(fresh_starts=1)


def faithful(x):
    return 0.8 * two_wells(x) + 0.3


def until_the_goal(cheap, goal="minimize", **options):
    """The rows of a search from four cheap ones, up to the target's first at the optimum."""
    X = rows([0.1, 0.35, 0.6, 0.9], 1)
    while not (X[-1, 1] == 0 and two_wells(X[-1, 0]) < -0.99):
        assert len(X) < 40
        model = model_of(X, cheap, 1 if goal == "minimize" else -1)
        X = torch.cat([X, suggest(model, LINE, COSTS, goal, seed=len(X), **options).X])
    return X


@pytest.mark.parametrize("goal", ["minimize", "maximize"])
@pytest.mark.parametrize("candidates", [None, GRID[::50]])
def test_a_faithful_source_puts_the_first_target_run_at_the_optimum(goal, candidates):
    X = until_the_goal(faithful, goal, candidates=candidates)
    assert (X[:, 1] == 0).sum() == 1


def test_a_source_with_its_optimum_in_the_wrong_well_does_not_hold_the_search():
    X = until_the_goal(lambda x: two_wells(1 - x))
    on_target = X[X[:, 1] == 0, 0]
    assert on_target[0] == pytest.approx(0.22, abs=0.03) and len(on_target) <= 8


def test_a_batch_spreads_its_survey():
    step = suggest(model_of(rows([0.1, 0.35, 0.6, 0.9], 1), faithful), LINE, COSTS, q=3, seed=0)
    assert (step.X[:, 1] == 1).all() and step.X[:, 0].sort().values.diff().min() > 0.02
    assert step.expected_gain.isinf().all()


def test_a_batch_of_replicates_may_lack_the_target_in_some():
    X = torch.stack([rows([0.1, 0.35, 0.6, 0.9], 1)] * 2)
    X[1, 2, 1] = 0
    batch = suggest(model_of(X, faithful), LINE, COSTS, seed=[3, 4])
    for index, seed in enumerate([3, 4]):
        alone = suggest(model_of(X[index], faithful), LINE, COSTS, seed=seed)
        torch.testing.assert_close(batch.X[index], alone.X, rtol=0, atol=1e-3)


def test_rows_outside_the_domain_lead_nowhere_and_set_no_bar():
    X = torch.cat([rows(GRID[::100, 0].tolist(), 1), rows([0.78], 0)])
    bounds = torch.tensor([[0.0], [0.5]], dtype=torch.float64)
    step = suggest(model_of(X, faithful), bounds, COSTS, sources=[0], seed=0)
    assert step.X[0, 0] == pytest.approx(0.22, abs=0.02) and step.expected_gain.isinf()


def test_a_survey_ends_as_the_iterations_run_out():
    model = model_of(rows([0.1, 0.35, 0.6, 0.9], 1), faithful)
    sources = [suggest(model, LINE, COSTS, remaining_iterations=n, seed=0).X[0, 1] for n in (20, 1)]
    assert sources == [1, 0]


def test_a_fit_opens_with_the_cheap_source_and_comes_to_the_target():
    model = model_of(rows([0.1, 0.35, 0.6, 0.9], 1), faithful)
    sources = suggest(model, LINE, COSTS, "fit", q=14, seed=0).X[:, 1]
    assert sources[0] == 1 and 0 in sources


@pytest.mark.filterwarnings("ignore:ExpectedImprovement has known numerical issues")
def test_the_expected_gain_is_the_greatest_expected_improvement(observe, fitted):
    X, Y = observe((4,), d=1, seed=1)
    model = fitted(X, Y, bounds=LINE)
    improvement = ExpectedImprovement(model.target_model(), Y.min(), maximize=False)
    expected = improvement(GRID.unsqueeze(-1)).max().item()
    assert suggest(model, LINE, {0: 1.0}, seed=0).expected_gain == pytest.approx(expected, rel=0.01)


def test_the_expected_gain_of_a_fit_is_its_predicted_error(observe, fitted):
    model = fitted(*observe((3, 6), d=1, seed=1), bounds=LINE, without="doubt")
    expected = model.target_model().posterior(GRID.unsqueeze(-1)).variance.mean().sqrt().item()
    step = suggest(model, LINE, COSTS, "fit", seed=0)
    assert step.expected_gain == pytest.approx(expected, rel=0.02)


def test_the_papers_rules_need_an_incumbent():
    model = model_of(rows([0.1, 0.35, 0.6, 0.9], 1), faithful)
    with pytest.raises(DataError, match="before the target has been observed"):
        suggest(model, LINE, COSTS, second_stage="variance")
