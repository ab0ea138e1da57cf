"""The paper's variant against its equations, written out in NumPy in the user's units."""

import numpy as np
import pytest
import scipy.optimize
import torch

from mufasa_torch import preposterior_variance
from tests.models.helpers import BOUNDS, assert_close, at, data, fitted, inputs, mll_of, rows

NUGGET = 1e-8


class Kriging:
    def __init__(self, X, y, phi, z, divisor=None):
        self.X, self.y, self.phi, self.z = X, y, phi, z
        self.R = self.correlation(X, X) + NUGGET * np.eye(len(X))
        weights = np.linalg.solve(self.R, np.ones(len(X)))
        self.mu = weights @ y / weights.sum()  # Eq. 3 and 9
        self.alpha = np.linalg.solve(self.R, y - self.mu)
        self.sigma2 = (y - self.mu) @ self.alpha / (divisor or len(X))  # Eq. 4 and 10

    def correlation(self, A, B):  # Eq. 1
        latent = self.z[A[:, 2].astype(int), None] - self.z[B[:, 2].astype(int)]
        return np.exp(-((A[:, None, :2] - B[:, :2]) ** 2 @ self.phi) - (latent**2).sum(-1))

    def log_likelihood(self):  # Eq. 5, with the constants of Eq. 2
        n = len(self.y)
        return -0.5 * (n * np.log(2 * np.pi * self.sigma2) + np.linalg.slogdet(self.R)[1] + n)

    def predict(self, X):  # Eq. 6 and 7
        r = self.correlation(X, self.X)
        explained = (r * np.linalg.solve(self.R, r.T).T).sum(-1)
        return self.mu + r @ self.alpha, self.sigma2 * (1 - explained)

    def believe(self, X):  # Eq. 8
        y = np.concatenate([self.y, self.predict(X)[0]])
        return Kriging(np.vstack([self.X, X]), y, self.phi, self.z, divisor=len(self.y))


@pytest.fixture(scope="module")
def pair():
    X, Y = data((5, 6, 5))
    # Roughness keeps the fitted length scales short, and so the matrices well conditioned.
    Y = Y + 3 * torch.sin(X[:, 1:2] / 4)
    model = fitted(X, Y, variant="paper", kernel="rbf", bounds=BOUNDS, nugget=NUGGET)
    lengthscale = next(m.lengthscale for m in model.modules() if hasattr(m, "raw_lengthscale"))
    phi = 0.5 / (lengthscale.detach()[0] * (BOUNDS[1] - BOUNDS[0])) ** 2
    return model, Kriging(X.numpy(), Y[:, 0].numpy(), phi.numpy(), model.latent_positions().numpy())


def test_mean_and_variance_are_eq_3_and_4(pair):
    model, reference = pair
    far = model.posterior(torch.tensor([[1e4, 1e6, 1.0]], dtype=torch.float64))
    assert far.mean.item() == pytest.approx(reference.mu, rel=1e-8)
    assert far.variance.item() == pytest.approx(reference.sigma2, rel=1e-8)


def test_likelihood_is_eq_5(pair):
    model, reference = pair
    mll = mll_of(model).train()
    standardised = mll(model(*model.train_inputs), model.train_targets).item()
    value = len(reference.y) * (standardised - np.log(reference.y.std(ddof=1)))
    assert value == pytest.approx(reference.log_likelihood(), rel=1e-8)


def test_fit_maximises_eq_5(pair):
    _, reference = pair

    def loss(vector):
        z = vector[2:].reshape(3, 2)
        return -Kriging(reference.X, reference.y, np.exp(vector[:2]), z).log_likelihood()

    start = np.concatenate([np.log(reference.phi), reference.z.ravel()])
    assert loss(start) - scipy.optimize.minimize(loss, start, method="L-BFGS-B").fun < 0.05


def test_prediction_is_eq_6_and_7(pair):
    model, reference = pair
    X = rows(20, seed=1)
    mean, variance = reference.predict(X.numpy())
    assert_close(model.posterior(X).mean[:, 0], mean)
    assert_close(model.posterior(X).variance[:, 0], variance)


@pytest.mark.parametrize(("q", "pending"), [(1, 0), (3, 0), (1, 2), (2, 2)])
def test_block_update_is_a_refit_by_eq_8_to_11(pair, q, pending):
    model, reference = pair
    target_X, X, X_pending = inputs(4, seed=1), rows(5, q, seed=2), rows(pending, seed=3)
    expected = [
        reference.believe(np.vstack([X_pending, each])).predict(at(target_X, 0).numpy())[1]
        for each in X
    ]
    assert_close(preposterior_variance(model, target_X, X, X_pending), np.array(expected))


def test_latent_frame_is_fixed_and_gives_the_correlation(pair):
    model, reference = pair
    z = reference.z
    assert z[0].tolist() == [0, 0]
    assert z[1, 0] > 0 and z[1, 1] == 0 and z[2, 1] >= 0
    assert_close(model.source_correlation(), np.exp(-((z[:, None] - z) ** 2).sum(-1)))
