"""Eq. 17 in logarithms against arbitrary precision, from the incumbent to the far tail."""

import mpmath
import pytest
import torch

from mufasa_torch.numerics.improvement import log_improvement_reduction


def exact(gain, variance, reduction):
    with mpmath.workdps(80):
        # The certain part of the improvement, max(gain, 0), cancels in the difference.
        loss, variance = -abs(mpmath.mpf(gain)), mpmath.mpf(variance)
        before, after = (
            loss * mpmath.ncdf(loss / std) + std * mpmath.npdf(loss / std)
            for std in (mpmath.sqrt(variance), mpmath.sqrt(variance - reduction))
        )
        return float(mpmath.log(before - after))


@pytest.mark.parametrize("std", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("t", [0.0, 0.3, -2.0, 8.0, -40.0, 1e3, -9e3, 2e4, 1e7])
def test_value_and_finite_gradient(std, t):
    shares = [1e-30, 1e-14, 1e-10, 9e-7, 2e-6, 1e-3, 0.5, 1 - 1e-9]
    reduction = (std**2 * torch.tensor(shares, dtype=torch.float64)).requires_grad_()
    gain, variance = reduction.new_tensor([t * std, std**2])
    value = log_improvement_reduction(gain, variance, reduction)
    expected = [exact(t * std, std**2, each) for each in reduction.tolist()]
    assert value.tolist() == pytest.approx(expected, rel=1e-7, abs=1e-6)
    value.sum().backward()
    assert reduction.grad.isfinite().all() and (reduction.grad >= 0).all()


def test_no_reduction_and_a_complete_one():
    reduction = torch.tensor([0.0, 1.0, 1.0 + 1e-9], dtype=torch.float64, requires_grad=True)
    value = log_improvement_reduction(*reduction.new_tensor([0.0, 1.0]), reduction)
    peak = float(mpmath.npdf(0))
    assert value.exp().tolist() == pytest.approx([0.0, peak, peak], rel=1e-5)
    value.sum().backward()
    assert reduction.grad.isfinite().all()
