import numpy as np
import pytest
import torch

from mufasa_torch.baselines import CoKriging
from mufasa_torch.baselines.kriging import NUGGET

BOUNDS = torch.tensor([[-1.0, 10.0], [2.0, 50.0]], dtype=torch.float64)


def respond(X):
    """Three sources of two inputs, with ids 7 (lowest), 3 and 5 (the target)."""
    a, b, source = X.unbind(-1)
    low = torch.sin(4 * a) + torch.cos(b / 6)
    middle = -2 * low + torch.sin(3 * a + b / 9) + 5
    target = 0.7 * middle + 0.6 * torch.cos(2 * a - b / 12)
    return torch.where(source == 7, low, torch.where(source == 3, middle, target)).unsqueeze(-1)


@pytest.fixture
def nested():
    """Builds an unfitted CoKriging with these numbers of points, or on given rows."""

    def build(sizes=(24, 14, 8), extra=None, scale=1.0):
        unit = torch.quasirandom.SobolEngine(2, True, seed=1).draw(sizes[0], dtype=torch.float64)
        points = torch.lerp(BOUNDS[0], BOUNDS[1], unit)
        blocks = [
            torch.column_stack([points[:size], points.new_full((size,), source)])
            for source, size in zip((7, 3, 5), sizes, strict=True)
        ]
        X = torch.cat(blocks if extra is None else [*blocks, extra])
        return CoKriging(X, scale * respond(X), hierarchy=[7, 3, 5], bounds=BOUNDS)

    build.bounds = BOUNDS
    return build


class Reference:
    """Recursive co-kriging from its textbook formulas, with plain inverses and loops."""

    def __init__(self, model):
        self.lower, self.upper = BOUNDS.numpy()
        X, y = model.train_X.numpy(), model.train_Y.numpy()[:, 0]
        seen = {tuple(row): value for row, value in zip(X, y, strict=True)}
        self.lengthscales = [level.log_lengthscale.exp().numpy() for level in model.levels]
        self.data = []
        for index, source in enumerate(model.hierarchy):
            points, values = X[X[:, -1] == source, :-1], y[X[:, -1] == source]
            F = np.ones((len(points), 1))
            if index:
                below = np.array([seen[*point, model.hierarchy[index - 1]] for point in points])
                if len(points) > 2:
                    F = np.column_stack([F, below])
                else:
                    values = values - below
            self.data.append((points, values, F))

    def correlation(self, A, B, lengthscale):
        difference = (A[:, None] - B[None]) / (self.upper - self.lower) / lengthscale
        return np.exp(-0.5 * (difference**2).sum(-1))

    def solve(self, index, lengthscale):
        points, y, F = self.data[index]
        inverse = np.linalg.inv(
            self.correlation(points, points, lengthscale) + NUGGET * np.eye(len(y))
        )
        information = F.T @ inverse @ F
        beta = np.linalg.solve(information, F.T @ inverse @ y)
        residual = y - F @ beta
        variance = residual @ inverse @ residual / (len(y) - F.shape[1])
        return inverse, information, beta, residual, variance

    def loss(self, index, lengthscale):
        inverse, information, beta, residual, variance = self.solve(index, lengthscale)
        determinants = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return 0.5 * ((len(residual) - len(beta)) * np.log(variance) + determinants)

    def predict(self, X, known_up_to=-1):
        """The target's moments, as if the levels up to `known_up_to` had no variance."""
        mean, variance = np.zeros(len(X)), np.zeros(len(X))
        for index, (points, _, F) in enumerate(self.data):
            inverse, information, beta, residual, scale = self.solve(
                index, self.lengthscales[index]
            )
            r = self.correlation(X, points, self.lengthscales[index])
            covariance = scale * np.linalg.inv(information)
            f = np.column_stack([np.ones(len(X)), mean])[:, : len(beta)]
            gap = f - r @ inverse @ F
            own = scale * (1 - np.diag(r @ inverse @ r.T)) + np.diag(gap @ covariance @ gap.T)
            rho, rho_variance = (beta[1], covariance[1, 1]) if len(beta) == 2 else (1.0, 0.0)
            mean = rho * mean + beta[0] + r @ inverse @ residual
            variance = ((rho**2 + rho_variance) * variance + own) * (index > known_up_to)
        return mean, variance


@pytest.fixture
def reference():
    return Reference
