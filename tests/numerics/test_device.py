"""What a GPU would be asked to do: the same results, with few stalls."""

from types import SimpleNamespace

import pytest
import torch

from mufasa_torch import MultiFidelityLVGP, Search, suggest
from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.numerics.device import absolute, constant, seeded, select
from mufasa_torch.studies import StudyError, run_study
from tests.models.helpers import BOUNDS, COSTS, assert_close, data, scrambled, with_category
from tests.numerics.traffic import as_on_a_gpu, traffic

# Five sources, so that the bending of their angles is a matrix.
X, Y = data((5, 6, 5, 4, 4), batch=(3,))
ALL_COSTS = COSTS | {3: 2.0, 4: 3.0}


@pytest.fixture(scope="module")
def model():
    return MultiFidelityLVGP(X, Y, bounds=BOUNDS).fit()


@pytest.mark.parametrize(
    ("work", "reads", "copies"),
    [
        (lambda x: (x + 1).where(x > 0, 0.0).sum(), 0, 0),
        (lambda x: bool(x.any()), 1, 0),
        (lambda x: x.numpy(force=True), 1, 0),
        (lambda x: x[x > 0].tolist(), 2, 0),
        (lambda x: torch.linalg.eigh(x), 1, 0),
        (lambda x: x[[1, 0]], 0, 1),
        (lambda x: x.new_tensor([1.0]), 0, 1),
        (lambda x: torch.from_numpy(x.numpy()), 1, 1),
    ],
)
@pytest.mark.parametrize("is_inference", [False, True])
def test_the_counter_sees_each_kind_of_traffic(work, reads, copies, is_inference):
    x = torch.eye(2)
    with traffic() as counts, torch.inference_mode(is_inference):
        work(x)
    assert (counts["reads"], counts["copies"]) == (reads, copies)


def counted(work):
    """The traffic of `work`, once its tables are on the device."""
    with as_on_a_gpu():
        work()
    with traffic() as counts:
        work()
    return counts


def test_a_fit_reads_once_in_each_iteration_and_copies_in_none():
    models = [MultiFidelityLVGP(X, Y, bounds=BOUNDS) for _ in range(2)]
    counts = counted(lambda: models.pop().fit(tolerance=1e-6))
    assert counts["iterations"] > 50
    assert counts["reads"] <= counts["iterations"] + 25
    assert counts["copies"] <= 10


@pytest.mark.parametrize("goal", ["minimize", "fit"])
def test_a_step_reads_once_in_each_iteration_and_copies_in_none(model, goal):
    def step(iterations):
        search = Search(max_iterations=iterations)
        return counted(lambda: suggest(model, BOUNDS, ALL_COSTS, goal, seed=0, search=search))

    short, long = step(1), step(30)
    added = long["iterations"] - short["iterations"]
    assert added > 15
    assert long["reads"] - short["reads"] <= added
    assert long["copies"] == short["copies"] <= 30
    assert long["reads"] <= long["iterations"] + 130


def test_the_loss_is_the_same_off_the_host():
    model = scrambled(*with_category(X[0], Y[0]), cat_dims=[0]).train()
    vector = model.hyperparameter_vector()[None]

    def evaluate():
        loss = Loss(model.structure, model.dense_data().flatten(), with_bending=True)
        return loss(vector, torch.arange(1))

    with as_on_a_gpu():
        value, gradient, curvature = evaluate()
    expected = evaluate()
    assert_close(value, expected.value)
    assert_close(gradient, expected.gradient)
    assert_close(curvature, expected.curvature, 1e-4)


@pytest.mark.parametrize("values", [[-3.0, 0.0, 1e-3, 2.0], [1e9, -1e9, 5.0, 0.0], [0.0] * 4])
def test_absolute_drops_the_signs_of_the_eigenvalues(values):
    values = torch.tensor(values, dtype=torch.float64)
    axes = torch.linalg.qr(torch.arange(16.0, dtype=torch.float64).view(1, 4, 4).square().sin()).Q
    matrix, expected = (axes * each @ axes.mT for each in (values, values.abs()))
    with as_on_a_gpu():
        off_the_host = absolute(matrix)
    size = values.abs().max().item()
    torch.testing.assert_close(absolute(matrix), expected, rtol=0, atol=1e-12 * size)
    torch.testing.assert_close(off_the_host, expected, rtol=0, atol=2e-5 * size)


def test_a_table_first_used_in_inference_mode_serves_autograd():
    x = torch.arange(40.0, requires_grad=True)
    with torch.inference_mode():
        select(x, [37, 3, 11]), constant((0.37, 0.3, 0.11), x)
    (select(x, [37, 3, 11]) * constant((0.37, 0.3, 0.11), x)).sum().backward()
    assert x.grad[[37, 3, 11]].tolist() == pytest.approx([0.37, 0.3, 0.11])


def test_the_generator_of_a_device_is_seeded_and_restored(monkeypatch):
    own, on_cpu = torch.Generator().manual_seed(1), torch.Generator
    module = SimpleNamespace(
        get_rng_state=lambda device: own.get_state(),
        set_rng_state=lambda state, device: own.set_state(state),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda device: module)
    monkeypatch.setattr(torch, "Generator", lambda device: on_cpu())
    before = own.get_state(), torch.get_rng_state()
    with seeded(7, torch.device("cuda")):
        draws = torch.rand(3, generator=own), torch.rand(3)
    assert all(each.equal(torch.rand(3, generator=on_cpu().manual_seed(7))) for each in draws)
    assert own.get_state().equal(before[0]) and torch.get_rng_state().equal(before[1])


def test_mps_is_refused_for_its_lack_of_float64():
    class OnMps(torch.Tensor):
        is_mps = True

    with pytest.raises(ValueError, match="`train_X` is on MPS, which lacks float64"):
        MultiFidelityLVGP(X.float().as_subclass(OnMps), Y.float())
    with pytest.raises(StudyError, match="MPS lacks float64"):
        run_study("simple1d_gf", device="mps", progress=False)
