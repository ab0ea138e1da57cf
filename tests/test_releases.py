"""Programs that were written against a release."""

from importlib import import_module

import pytest

from mufasa_torch import Campaign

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
