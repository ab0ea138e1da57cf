"""What a campaign has found. Looking at it never changes what is asked later."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from botorch.models import ModelListGP

from mufasa_torch.campaign import views
from mufasa_torch.campaign.checks import check_tolerance, is_number
from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.surrogate import Surrogate
from mufasa_torch.campaign.tables import Table, as_frame
from mufasa_torch.models import MultiFidelityEnsemble
from mufasa_torch.report.review import Review

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Findings:
    """The members of `Campaign` that only read. An `outcome` is a name, by default the first."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._ledger, self._spec = planner, planner.ledger, planner.ledger.spec

    def predict(
        self, table: Table, outcome: str | None = None, *, interval: float | None = None
    ) -> pd.DataFrame:
        """The target's "mean", "std" and "std_observed" (noise included) for each row of inputs.

        Several models are averaged. With an `interval`, such as 0.95, "lower" and "upper" hold
        the target between them with that chance, and follow a skewed response as "std" cannot.
        For the goal "threshold", "chance_above" is the chance of lying above it. Before the
        target's first result the answer is provisional, and warns.
        """
        if interval is not None and not (is_number(interval) and 0 < interval < 1):
            raise ValueError(f"interval must be a number between 0 and 1, not {interval!r}.")
        frame = as_frame(table, self._spec.input_names)
        columns = self._answering(outcome).predict(self._ledger.space.read(frame), interval)
        return pd.DataFrame(columns, index=frame.index)

    @property
    def observations(self) -> pd.DataFrame:
        """All that was told, in order, with "cost" and "failed". A failure's response is NaN."""
        return self._ledger.frame(self._ledger.having("done", "failed"), results=True)

    @property
    def pending(self) -> pd.DataFrame:
        """The runs that were asked for, and not yet told or withdrawn."""
        return self._ledger.frame(self._ledger.waiting(), results=False)

    @property
    def expected_gain(self) -> float:
        """What was still to gain at the last `ask`, in the response's units.

        It is the most that one more run of the target was expected to improve on the best or, for
        a fit, the predicted root mean square error. For a threshold it is the share of the domain
        that is expected to be misjudged. It is NaN until the start design is done.
        """
        return self._planner.expected_gain

    @property
    def model(self) -> MultiFidelityEnsemble | ModelListGP:
        """A copy of the model behind `predict`; for several outcomes, a list.

        Its columns are the inputs in order, each source's knobs, then the source. A source or a
        category is its position in the order given, a log input is its natural logarithm, and an
        input with a step counts its steps from `low`.
        """
        models = [
            copy.deepcopy(each.model) for each in list(map(self._answering, self._spec.outcomes))
        ]
        return ModelListGP(*models) if len(models) > 1 else models[0]

    def best(self) -> pd.Series:
        """The row of `observations` with the target's best response that is feasible.

        Until the target has run, it is the best of the dearest source that has, with a warning.
        """
        if self._spec.goals.has_front:
            raise ValueError("A campaign with several objectives has no one best: see pareto().")
        front = self.pareto()
        if not front.empty:
            return front.iloc[0]
        if (run := views.provisional_best(self._ledger)) is None:
            raise ValueError(views.why_no_best(self._ledger))
        warnings.warn(
            f"This answer is provisional until the target, {self._spec.target!r}, is observed: it "
            f"is the best run of {self._spec.source_names[run.source]!r}.",
            stacklevel=2,
        )
        return self.observations.iloc[self._ledger.having("done", "failed").index(run)]

    def recommend(self) -> pd.Series:
        """The inputs of the predicted optimum, with the target's "mean" and "std" there.

        Under noise it is a better choice than `best()`, the luckiest reading. With outcome
        constraints it also has "chance_feasible", which is 0.9 or more if it is so anywhere,
        and 1 at a run that has met them.
        """
        if not self._spec.goals.has_optimum:
            raise ValueError(
                f"A campaign whose goal is {self._spec.goal!r} has no optimum to recommend."
            )
        if self._spec.goals.has_front:
            raise ValueError("A campaign with several objectives has no one optimum: see pareto().")
        review = Review(self._planner)
        for name in self._spec.outcomes:
            self._answering(name)
        run = self._planner.recommend(review.advisor)
        point = self._ledger.points([run])
        predicted = review.surrogates[0].predict(point)
        found = {name: predicted[name] for name in ("mean", "std")}
        if self._spec.goals.limits:
            found["chance_feasible"] = review.chance_feasible(point)
        inputs = self._ledger.frame([run], results=False).drop(
            columns=["source", *self._spec.knob_names]
        )
        return pd.concat([inputs, pd.DataFrame(found)], axis=1).astype(object).iloc[0].rename(None)

    def pareto(self) -> pd.DataFrame:
        """The target's feasible rows of `observations` that no other dominates.

        They are sorted by the first objective, best first. There are none while none is feasible.
        """
        if not self._spec.goals.has_optimum:
            raise ValueError(
                f"A campaign whose goal is {self._spec.goal!r} has no best observation."
            )
        told = {run: at for at, run in enumerate(self._ledger.having("done", "failed"))}
        return self.observations.iloc[[told[run] for run in self._ledger.front()]]

    def diagnostics(self, outcome: str | None = None) -> pd.DataFrame:
        """A row for each source: its runs and spend, and what the model makes of it.

        The columns are "count", "failed", "pending", "spend", "correlation" (with the target),
        "noise_std", and the leave-one-out "loo_rmse" and "loo_coverage" (of 95 % intervals).
        """
        return self._surrogate(outcome).diagnostics()

    def explain(self) -> pd.DataFrame:
        """The last runs asked for, with the "reason" and a "score: <source>" for each source.

        A score is the source's best benefit per cost; in the start design there are none.
        """
        choices = self._planner.last_choices
        why: dict[str, Any] = {"reason": [choice.proposal.reason for choice in choices]}
        for source, name in enumerate(self._spec.source_names):
            why[f"score: {name}"] = [
                choice.proposal.scores.get(source, math.nan) for choice in choices
            ]
        asked = self._ledger.frame([choice.run for choice in choices], results=False)
        return pd.concat([asked, pd.DataFrame(why)], axis=1)

    def plot(
        self,
        kind: views.PlotKind | None = None,
        *,
        ax: "Axes | None" = None,
        outcome: str | None = None,
        inputs: Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> "Axes":
        """Draw a figure, on `ax` or a new one. Of several panels, the first is returned.

        Args:
            kind: Of the runs: "convergence" (the best against cost), "front", "spend" or
                "allocation" (runs by source). Of one `outcome`: "slices" or "sources" (along each
                input), "contour", "importance" (Sobol indices), "accuracy" (leave-one-out),
                "agreement" (each source against the target) or "latent". By default, whichever
                shows how far the goal is reached.
            inputs: Those to slice along, or the two of a contour.
            at: Values at which to hold the other inputs, in place of the predicted optimum's.
        """
        # Matplotlib is slow to import, and most scripts never draw.
        from mufasa_torch.report.charts import make_chart

        outcome_id = self._spec.goals.outcome_id(outcome)
        return make_chart(Review(self._planner), kind, outcome_id, inputs, at).draw(ax)

    def report(
        self,
        path: str | PathLike[str],
        *,
        tolerance: float | None = None,
        row_labels: Sequence[object] | None = None,
    ) -> Path:
        """Write one HTML page that needs no network: the answers, the figures and the runs.

        Args:
            path: The file, which is returned. Only a web page is ever overwritten.
            tolerance: The gain, or a fit's error, that is too small to go on for, as in `run`. By
                default, a small share of how much the predictions vary.
            row_labels: What to call the rows of `observations`, if not by their index.
        """
        from mufasa_torch.report.page import write_report

        check_tolerance(tolerance)
        write_report(Review(self._planner), Path(path), tolerance, row_labels)
        return Path(path)

    def __repr__(self) -> str:
        return views.as_text(self._ledger)

    def _repr_html_(self) -> str:
        return views.as_html(self._ledger)

    def _surrogate(self, outcome: str | None) -> Surrogate:
        return Surrogate(self._planner, self._spec.goals.outcome_id(outcome))

    def _answering(self, outcome: str | None) -> Surrogate:
        """The same, with an error if it has no results, and a warning if none is the target's."""
        surrogate = self._surrogate(outcome)
        surrogate.warn_if_provisional()
        return surrogate
