"""Programs that were written against a release."""

from importlib import import_module

import numpy as np
import pytest
import torch

from mufasa_torch import Campaign, ExpectedImprovementForGlobalFit, MultiFidelityLVGP

MOVED = {
    "campaign.charts": "make_chart",
    "campaign.report": "write_report",
    "campaign.review": "Review",
    "models.forecast": "Forecast",
}


@pytest.mark.parametrize(("package", "name"), MOVED.items())
def test_a_name_that_has_moved_still_imports_from_its_package(package, name):
    assert callable(getattr(import_module(f"mufasa_torch.{package}"), name))


def test_answers_before_the_targets_first_run_are_provisional():
    campaign = Campaign({"x": (0, 1)}, {"fine": 10, "coarse": 1}, "fine")
    asked = campaign.ask(4)
    campaign.tell(asked.assign(y=(asked["x"] - 0.3) ** 2))
    assert set(asked["source"]) == {"coarse"}
    with pytest.warns(UserWarning, match="provisional until the target, 'fine'") as caught:
        best, predicted, model = campaign.best(), campaign.predict(asked), campaign.model
    assert [each.filename for each in caught] == [__file__] * 3
    assert best["y"] == campaign.observations["y"].min() and len(model.train_X) == 4
    assert predicted["mean"].idxmin() == best.name and (predicted["std"] > 0.01).all()


def test_a_campaigns_model_still_serves_as_a_plain_one():
    campaign = Campaign({"x": (0, 1)}, {"fine": 10}, "fine", warp="log")
    x = np.linspace(0, 1, 6)
    campaign.tell({"x": x, "source": "fine", "y": np.exp(4 * x)})
    model, X = campaign.model, torch.tensor([[0.5, 0.0]], dtype=torch.float64)
    plain = MultiFidelityLVGP(model.train_X, model.train_Y).fit(warm_start=model)
    gap = model.posterior(X).mean - model.train_Y[2:4]
    value = ExpectedImprovementForGlobalFit(model.target_model())(X[None, :, :1])
    assert gap.square().min() <= value <= gap.square().max() + model.posterior(X).variance + 1e-6
    assert model(X).mean.shape == (1,) and model.outcome_transform.means.numel() == 1
    with pytest.raises(ValueError, match="ensemble with a warp"):
        plain.load_state_dict(model.state_dict())
    unwarped = campaign.revise(warp="none").model
    plain.load_state_dict(unwarped.state_dict())
    torch.testing.assert_close(plain.posterior(X).mean, unwarped.joint.posterior(X).mean)
    told = model.condition_on_observations(X, X.new_tensor([[9.0]]))
    assert told.unwarped().posterior(X).mean.item() == pytest.approx(9, rel=0.05)
