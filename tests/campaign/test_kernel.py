"""A campaign with a kernel of the user's."""

import math

import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import MaternKernel, PeriodicKernel
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign
from tests.models.helpers import Tanimoto


def wave(x):
    return np.sin(2 * math.pi * x / 3)


def kernel():
    return PeriodicKernel().initialize(period_length=0.28)


@pytest.fixture(scope="module")
def told():
    """A campaign that has seen two periods of a wave, and the kernel that it was given."""
    given = kernel()
    campaign = Campaign({"x": (0, 10)}, {"hf": 10, "lf": 1}, "hf", covar_module=given)
    x = np.random.default_rng(0).uniform(0, 6, 18)
    campaign.tell({"x": x[:6], "source": "hf", "y": wave(x[:6])})
    campaign.tell({"x": x[6:], "source": "lf", "y": 1.2 * wave(x[6:]) + 1})
    return campaign, given


def test_predictions_use_the_kernel_and_leave_the_users_own_alone(told):
    campaign, given = told
    x = np.linspace(7, 10, 9)
    np.testing.assert_allclose(campaign.predict({"x": x})["mean"], wave(x), atol=0.05)
    assert given.raw_period_length.equal(kernel().raw_period_length)


def test_it_loads_only_with_a_kernel_and_then_asks_alike(told, tmp_path):
    campaign, path = told[0], tmp_path / "c.json"
    campaign.ask()
    campaign.save(path)
    with pytest.raises(ValueError, match=r"had a PeriodicKernel.*covar_module=kernel"):
        Campaign.load(path)
    with pytest.raises(ValueError, match=r"^`covar_module` fails"):
        Campaign.load(path, covar_module=MaternKernel(ard_num_dims=2))
    assert_frame_equal(Campaign.load(path, covar_module=kernel()).ask(), campaign.ask())


def test_a_kernel_that_does_not_fit_the_inputs_is_refused_at_once():
    with pytest.raises(ValueError, match="`covar_module` fails on inputs"):
        Campaign({"x": (0, 1)}, {"hf": 1}, "hf", covar_module=MaternKernel(ard_num_dims=2))


def test_a_pool_of_fingerprints():
    rng = np.random.default_rng(0)
    bits = (rng.random((40, 2048)) < 0.03).astype(int)
    pool = pd.DataFrame(bits).add_prefix("bit ")
    options = {"sources": {"hf": 10, "lf": 1}, "target": "hf", "candidates": pool}
    campaign = Campaign(**options, covar_module=Tanimoto())
    y = bits @ rng.normal(size=2048)
    campaign.tell(pd.concat([pool, pd.DataFrame({"source": "hf", "y": y})], axis=1)[:30])
    assert campaign.model.train_inputs[0][:, :-1].tolist() == bits[:30].tolist()
    assert (campaign.ask()[pool.columns].to_numpy() == bits).all(-1).any()
    with pytest.raises(ValueError, match="limit is 500"):
        Campaign(**options)
