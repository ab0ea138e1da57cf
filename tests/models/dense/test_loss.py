"""The closed-form loss and its derivatives against GPyTorch and autograd."""

import pytest
import torch

from mufasa_torch.models.dense.loss import Loss
from tests.models.helpers import assert_close, data, mll_of, scrambled, with_category

X, Y = data((5, 6, 4))
CASES = {
    "paper": ((X, Y), {"variant": "paper", "kernel": "rbf"}),
    "rbf": ((X, Y), {"kernel": "rbf", "target_source": 1}),
    "matern": ((X, Y), {"kernel": "matern"}),
    "known noise": ((X, Y, 0.01 * Y), {"noise": {0: "learned", 1: 0.3}}),
    "category": (with_category(X, Y), {"cat_dims": [0]}),
    "one source": (data((9,)), {}),
    "unobserved source": ((X, Y), {"sources": [0, 1, 2, 3]}),
    "gross offset": ((X, Y + 1e3 * (X[:, 2:] == 1)), {}),
    "few parts": ((X, Y), {"without": ["scales", "discrepancy"]}),
}


@pytest.fixture(params=CASES)
def model(request):
    tensors, options = CASES[request.param]
    return scrambled(*tensors, **options).train()


@pytest.fixture(autouse=True, params=[100, 4], ids=["whole", "in bands"])
def band_rows(request, monkeypatch):
    monkeypatch.setattr("mufasa_torch.models.dense.bands._BAND_ROWS", request.param)


def closed_form(model, **options):
    vector = model.hyperparameter_vector().view(model.batch_shape.numel(), -1)
    loss = Loss(model.structure, model.dense_data().flatten(), **options)
    return loss(vector, torch.arange(len(vector)))


def parameters(model):
    """The parameter of each block of the vector, in order."""
    return [parameter for parameter, _ in model._parts._bound()]


def stock_value_and_gradient(model):
    n = model.train_targets.shape[-1]
    value = -n * mll_of(model)(model(*model.train_inputs), model.train_targets)
    value.sum().backward()
    parts = [p.grad if p.requires_grad else torch.zeros_like(p) for p in parameters(model)]
    gradient = torch.cat([part.view(value.numel(), -1) for part in parts], dim=-1)
    return value.detach().view(-1), gradient


def free(model):
    return torch.tensor([p.requires_grad for p in parameters(model) for _ in range(p.numel())])


def test_value_and_gradient_are_gpytorchs(model):
    value, gradient = stock_value_and_gradient(model)
    assert_close(closed_form(model).value, value)
    assert_close(closed_form(model).gradient * free(model), gradient)


def test_each_replicate_has_its_own_value_and_gradient():
    model = scrambled(*data((4, 4, 4), batch=(2, 3))).train()
    value, gradient = stock_value_and_gradient(model)
    assert_close(closed_form(model).value, value)
    assert_close(closed_form(model).gradient * (gradient != 0), gradient)


@pytest.mark.parametrize("case", ["paper", "matern", "known noise", "category"])
def test_curvature_is_the_average_information(case):
    tensors, options = CASES[case]
    model = scrambled(*tensors, **options, without=["priors"]).train()

    @torch.no_grad()
    def marginal():
        normal = model.likelihood(model(*model.train_inputs))
        return normal.mean.clone(), normal.covariance_matrix

    mean, K = marginal()
    alpha = torch.linalg.solve(K, model.train_targets - mean)
    columns = []
    for parameter in filter(lambda p: p.requires_grad, parameters(model)):
        for entry in parameter.data.view(-1):
            entry += 1e-5
            above = marginal()
            entry -= 2e-5
            below = marginal()
            entry += 1e-5
            # The information in the mean is dm' K^-1 dm, without the half of the other terms.
            change = (above[1] - below[1]) @ alpha + 2**0.5 * (above[0] - below[0])
            columns.append(change / 2e-5)
    U = torch.stack(columns, dim=-1)
    curvature = closed_form(model).curvature[0][free(model)][:, free(model)]
    assert_close(curvature, 0.5 * U.T @ torch.linalg.solve(K, U), 1e-6)


@pytest.mark.parametrize("suffix", ["", "_0"], ids=["sources", "categories"])
def test_bending_gives_levels_in_a_line_the_curvature_that_the_information_lacks(suffix):
    model = scrambled(*with_category(*data((5, 6, 4, 5))), cat_dims=[0], target_source=1).train()
    angles = model.structure.slices[f"angle{suffix}"]
    angle = parameters(model)[list(model.structure.blocks).index(f"angle{suffix}")].data
    angle.zero_()
    columns = []
    for entry in angle:
        entry += 1e-5
        columns.append(stock_value_and_gradient(model)[1][0, angles] / 1e-5)
        model.zero_grad()
        entry -= 1e-5
    values, vectors = torch.linalg.eigh(torch.stack(columns))

    assert closed_form(model).curvature[0, angles, angles].abs().max() < 1e-20
    bent = closed_form(model, with_bending=True).curvature[0]
    assert_close(bent[angles, angles], vectors * values.abs() @ vectors.T, 1e-4)
    assert torch.linalg.eigvalsh(bent).min() > -1e-9


def test_a_call_leaves_nothing_behind_for_the_next(model):
    loss, vector = (
        Loss(model.structure, model.dense_data().flatten()),
        model.hyperparameter_vector(),
    )
    first = loss(vector[None], torch.arange(1))
    kept = [part.clone() for part in first]
    loss(torch.stack([vector + 0.1, vector * torch.nan]), torch.zeros(2, dtype=torch.long))
    for before, held, again in zip(kept, first, loss(vector[None], torch.arange(1)), strict=True):
        assert held.equal(before)
        assert_close(again, before, 1e-12)


def test_a_vector_that_cannot_be_factorised_disturbs_no_other():
    model = scrambled(*data((15, 15)), variant="paper", kernel="rbf", nugget=0.0).train()
    vectors = model.hyperparameter_vector().repeat(3, 1)
    model.structure.split(vectors)["lengthscale"][1] = 6.0
    loss = Loss(model.structure, model.dense_data().flatten())
    together = loss(vectors, torch.zeros(3, dtype=torch.long))
    assert together.value[1] == torch.inf
    for actual, alone in zip(together, closed_form(model), strict=True):
        assert_close(actual[[0, 2]], torch.cat([alone, alone]))
