import numpy as np
import torch
from scipy.spatial.distance import cdist

from mufasa_torch.models.responses.bank import _LENGTHS, _NOISES, Bank
from tests.models.helpers import assert_close


def test_evidence_and_forecasts_are_those_of_universal_kriging():
    rng = np.random.default_rng(0)
    x, versions = rng.random((15, 2)), rng.standard_normal((12, 2))
    trend = np.column_stack([np.ones(15), rng.standard_normal(15)])
    seen, new = torch.tensor(x[:12]), torch.tensor(x[12:])
    bank = Bank(seen, torch.tensor(versions), torch.tensor(trend[:12]))
    centre, scale, freedom = bank.forecast(new, torch.tensor(trend[12:]))
    assert freedom == 10

    for kernel in (1, 5, 14):
        r = 5**0.5 * cdist(x, x) / (_LENGTHS[kernel // 3] * 2**0.5)
        K = (1 + r + r**2 / 3) * np.exp(-r) + _NOISES[kernel % 3] * np.eye(15)
        bordered = np.block([[K[:12, :12], trend[:12]], [trend[:12].T, np.zeros((2, 2))]])
        inverse, cross = np.linalg.inv(bordered), np.vstack([K[:12, 12:], trend[12:].T])
        variance = np.diag(versions.T @ inverse[:12, :12] @ versions) / 10
        evidence = -5 * np.log(variance) - 0.5 * np.linalg.slogdet(bordered)[1]
        mean = cross.T @ inverse[:, :12] @ versions
        relative = np.diag(K[12:, 12:] - cross.T @ inverse @ cross)
        assert_close(bank.log_evidence[kernel], evidence, 1e-6)
        assert_close(centre[kernel], mean, 1e-6)
        assert_close(scale[kernel], np.sqrt(np.outer(relative, variance)), 1e-6)
        assert_close(bank.mean(new, torch.tensor(trend[12:]), kernel, 1), mean[:, 1], 1e-6)
