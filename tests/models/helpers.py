"""Small data sets, and a brute-force posterior that shares no code with the dense one."""

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from gpytorch.kernels import Kernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from mufasa_torch import MultiFidelityLVGP

BOUNDS = torch.tensor([[-1.0, 10.0], [2.0, 50.0]], dtype=torch.float64)
COSTS = {0: 100.0, 1: 10.0, 2: 1.0}


class Tanimoto(Kernel):
    def forward(self, x1, x2, diag=False, **params):
        shared = x1 @ x2.mT
        value = shared / (x1.sum(-1).unsqueeze(-1) + x2.sum(-1).unsqueeze(-2) - shared)
        return value.diagonal(dim1=-2, dim2=-1) if diag else value


def inputs(*shape, seed=0):
    """Uniform `shape x 2` inputs within `BOUNDS`."""
    unit = torch.from_numpy(np.random.default_rng(seed).random((*shape, 2)))
    return BOUNDS[0] + unit * (BOUNDS[1] - BOUNDS[0])


def at(x, source):
    """Append a source column: one id, or one for each row."""
    return torch.cat([x, x.new_tensor(source).expand(x.shape[:-1]).unsqueeze(-1)], dim=-1)


def rows(*shape, seed=0):
    """Uniform `shape x 3` rows of the sources 0, 1 and 2."""
    source = np.random.default_rng([seed, 1]).integers(3, size=shape)
    return at(inputs(*shape, seed=seed), source)


def respond(X):
    u, v = ((X[..., :2] - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])).unbind(-1)
    bias = (X[..., 2] == 1) * 0.4 * (u - v) + (X[..., 2] == 2) * 0.6 * torch.cos(4 * v)
    return (20 + 5 * (torch.sin(6 * u) + 2 * (v - 0.4) ** 2 + bias)).unsqueeze(-1)


def data(counts=(6, 10, 8), seed=0, batch=()):
    X = at(inputs(*batch, sum(counts), seed=seed), np.repeat(range(len(counts)), counts))
    return X, respond(X)


def with_category(X, Y):
    """Put a column of the codes 2, 5 and 9 first."""
    code = X.new_tensor([2, 5, 9]).repeat(X.shape[-2])[: X.shape[-2], None]
    return torch.cat([code.expand_as(Y), X], dim=-1), Y + 0.3 * code


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def log_posterior(model):
    mll = mll_of(model).train()
    return model.train_targets.shape[-1] * mll(model(*model.train_inputs), model.train_targets)


def fitted(X, Y, *args, **options):
    model = MultiFidelityLVGP(X, Y, *args, **options)
    fit_gpytorch_mll(mll_of(model))
    return model


def scrambled(X, Y, *args, seed=0, **options):
    """A model at arbitrary, well-conditioned hyperparameters, with one source's sign reversed."""
    model = MultiFidelityLVGP(X, Y, *args, **options)
    rng = np.random.default_rng(seed)
    for name, parameter in model.named_parameters():
        if name.endswith("sign"):
            parameter.data[..., -1] = -1.0
        else:
            centre = -1.5 if name.endswith(("log_std", "lengthscale")) else -0.4
            parameter.data.copy_(torch.from_numpy(rng.normal(centre, 0.2, parameter.shape)))
    return model.eval()


def moments(model, X, **options):
    posterior = model.posterior(X, **options)
    return posterior.mean.squeeze(-1), posterior.distribution.covariance_matrix


@torch.no_grad()
def brute_force(model, X, *, keep=None, sampled=None):
    """The mean and covariance at `X` by the textbook, from an unbatched model's GPyTorch modules.

    `keep` selects the training rows. `sampled` rows are added at their predicted outcomes.
    """
    model.eval()
    keep = list(range(len(model.train_X))) if keep is None else keep
    known, y = model.train_X[keep], model.train_Y[keep, 0]
    shift, unit = model.outcome_transform.means.item(), model.outcome_transform.stdvs.item()
    noise = model.likelihood.noise_covar(shape=model.train_targets.shape).diagonal()[keep]
    if sampled is not None:
        positions = [model.sources.index(source) for source in sampled[:, -1].tolist()]
        noise = torch.cat([noise, model.likelihood.noise[positions]])
        y = torch.cat([y, brute_force(model, sampled, keep=keep)[0]])
        known = torch.cat([known, sampled])
    prior = model.forward(model.transform_inputs(torch.cat([known, X])))
    mean, K, n = shift + unit * prior.mean, unit**2 * prior.covariance_matrix, len(known)
    weights = torch.linalg.solve(K[:n, :n] + unit**2 * noise.diag(), K[:n, n:])
    return mean[n:] + (y - mean[:n]) @ weights, K[n:, n:] - K[n:, :n] @ weights


def assert_close(actual, expected, tolerance=1e-8):
    """Require equal shapes, and agreement relative to the largest expected value."""
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    size = expected.abs().max().item()
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * size)


def assert_same_posterior(model, other, X, tolerance=1e-8, **options):
    for pair in zip(moments(model, X, **options), moments(other, X, **options), strict=True):
        assert_close(*pair, tolerance)
