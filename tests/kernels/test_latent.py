import unittest

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from mufasa_torch import LatentKernel
from tests.models.helpers import assert_close, at, mll_of


def ids(*shape):
    return torch.randint(4, shape, generator=torch.Generator().manual_seed(0)).float()


class TestAsAGPyTorchKernel(unittest.TestCase, BaseKernelTestCase):
    def create_kernel_no_ard(self, **options):
        return LatentKernel(4, **options)

    def create_data_no_batch(self):
        return ids(50, 10)

    def create_data_single_batch(self):
        return ids(2, 3, 2)

    def create_data_double_batch(self):
        return ids(3, 2, 50, 2)


@pytest.mark.parametrize("angles", [(0.7, 2.0), (-0.7, 2.0), (4.0, -9.0)])
def test_values_are_those_of_the_positions_in_a_fixed_frame(angles):
    kernel = LatentKernel([20, 3, 7, -1], reference=7).double()
    kernel.initialize(log_distance=torch.tensor([-1.0, 0.0, 0.3]), angle=torch.tensor(angles))
    z, column = kernel.positions, torch.tensor([[-1.0], [3], [7], [20]], dtype=torch.float64)
    assert z[2].tolist() == [0, 0]
    assert z[0, 0] > 0 and z[0, 1] == 0 and z[1, 1] > 0
    assert_close(kernel(column).to_dense(), (-torch.cdist(z, z).square()).exp())


def test_learns_which_levels_are_alike_inside_a_stock_model():
    x = torch.linspace(0, 1, 18, dtype=torch.float64).unsqueeze(-1)
    X = at(x, [3, 7, 20] * 6)
    Y = torch.where(X[:, 1:] == 20, torch.cos(6 * x), torch.sin(6 * x))
    latent = LatentKernel([3, 7, 20], active_dims=[1])
    kernel = RBFKernel(active_dims=[0]) * latent
    fit_gpytorch_mll(mll_of(SingleTaskGP(X, Y, torch.full_like(Y, 1e-3), covar_module=kernel)))
    assert latent.correlation[0, 1] > 0.9
    assert latent.correlation[0, 2] < 0.6


def test_bad_levels_are_named():
    with pytest.raises(ValueError, match="must be an integer"):
        LatentKernel([0, 0.5])
    with pytest.raises(ValueError, match="reference level 4 is not among"):
        LatentKernel(3, reference=4)
    with pytest.raises(ValueError, match="unknown level 5"):
        LatentKernel([3, 7])(torch.tensor([[5.0]])).to_dense()
