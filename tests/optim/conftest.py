import pytest
import torch

from mufasa_torch import MultiFidelityLVGP


def observe(counts, d, seed):
    """Random rows of the unit cube, `counts[i]` of source i, and their wavy outcomes."""
    generator = torch.Generator().manual_seed(seed)
    source = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    x = torch.rand(len(source), d, generator=generator, dtype=torch.float64)
    y = (7 * x[:, 0]).sin() + x[:, 0] + (4 * x[:, 1:]).cos().sum(-1)
    y = y + 0.25 * source * (5 * x.sum(-1) + source).cos()
    return torch.column_stack([x, source]), y.unsqueeze(-1)


def fitted(X, Y, **options):
    return MultiFidelityLVGP(X, Y, **options).fit(fresh_starts=2)


@pytest.fixture(scope="session", name="observe")
def observe_fixture():
    return observe


@pytest.fixture(scope="session", name="fitted")
def fitted_fixture():
    return fitted


@pytest.fixture(scope="session")
def line():
    """A model of three sources on one input."""
    return fitted(*observe((3, 5, 4), d=1, seed=1))


@pytest.fixture(scope="session")
def plane():
    """A model of three sources on two inputs."""
    return fitted(*observe((5, 9, 8), d=2, seed=0))


@pytest.fixture(scope="session")
def replicates():
    """A batch of three models like `plane`, and the same three one by one."""
    data = [observe((5, 9, 8), d=2, seed=seed) for seed in range(3)]
    batch = fitted(*(torch.stack(parts) for parts in zip(*data, strict=True)))
    alone = [MultiFidelityLVGP(X, Y) for X, Y in data]
    for model, vector in zip(alone, batch.hyperparameter_vector(), strict=True):
        model._parts.write(vector)
    return batch, alone


@pytest.fixture(scope="session")
def mixed():
    """A model on a number in [0, 1], a category among {0, 5, 9} and an integer in [0, 6]."""
    X, _ = observe((8, 16), d=3, seed=2)
    level = torch.arange(len(X)) % 3
    X[:, 1], X[:, 2] = X.new_tensor([0, 5, 9])[level], (6 * X[:, 2]).round()
    y = (5 * X[:, 0] + 0.5 * level).sin() + 0.1 * (X[:, 2] - 3.4) ** 2 + 0.3 * X[:, 3] * X[:, 0]
    return fitted(X, y.unsqueeze(-1), cat_dims=[1])
