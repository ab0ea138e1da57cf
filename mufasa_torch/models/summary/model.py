"""The model that holds a summary of its rows, where they are too many for an exact GP."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.nn.functional import pad

from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.exact_gp import CachedExactGP, unexpanded
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.models.summary.refine import refine
from mufasa_torch.models.summary.rows import (
    MOST_EXACT_ROWS,
    Summary,
    coordinates,
    nearest,
    positions,
)
from mufasa_torch.utils.rows import join_rows

# Each replicate's covariance alone would take over 3 GB.
_MOST_BATCHED_ROWS = 20_000
_RECALLED_ROWS = 16
_TESTED_ROWS = 1000


class SummarisedGP(CachedExactGP):
    """An exact GP whose training data, with many cheap rows, are those of its `summary`.

    In training mode they are the summary's fitted rows, and in evaluation mode its kept ones. So
    every way to fit, predict, sample or condition works on them as on any data. Rows that the model
    has been conditioned on follow those of the summary, in either mode.
    """

    _summary: Summary | None = None

    @property
    def summary(self) -> Summary | None:
        """Which of the given rows the model holds. It is `None` if the model is exact."""
        return self._summary

    def train(self, mode: bool = True) -> Self:
        if self._summary is None:
            return super().train(mode)
        summary, was_training = self._summary, self.training
        further = self._rows_after(len(summary.fitted if was_training else summary.kept))
        with self._summary_set_aside():
            super().train(mode)
        if mode and not was_training:
            self._hold(summary.only(summary.fitted), further)
        elif was_training and not mode:
            try:
                self._summary = self._refined(summary)
            finally:
                self._hold(self._summary, further)
        return self

    def eval(self) -> Self:
        return super().eval() if self._summary is None else self.train(False)

    def fitting_data(self) -> TrainingData:
        if self._summary is None or self.training:
            return self.dense_data()
        data = self.train().dense_data()
        self.eval()
        return data

    @torch.no_grad()
    def recalling(self, X: Tensor) -> Self:
        """A copy that also holds each source's given rows around the inputs of `m x (d+1)` rows.

        It is the model itself if that holds the very nearest ones already.
        """
        if (summary := self.eval().summary) is None:
            return self
        X = self.structure.completed(X)
        column, is_held = self.structure.source_column, summary.is_as_given
        x, given = (coordinates(rows, summary.X, self.structure) for rows in (X, summary.X))
        wanted = []
        for source in summary.X[~is_held, column].unique():
            rows = positions(summary.X[:, column] == source)
            around = rows[nearest(x, given[rows], _RECALLED_ROWS)].view(len(x), -1)
            wanted.append(around[~is_held[around[:, 0]]].flatten())
        if not sum(map(len, wanted)):
            return self
        model, wider = deepcopy(self), summary.including(torch.cat(wanted))
        model._summary = wider
        model._hold(wider, self._rows_after(len(summary.kept)))
        return model

    def left_out_predictions(self) -> Iterator[tuple[int, Tensor, Tensor, Tensor, Tensor]]:
        """For each source with left-out rows: its position, those rows, and the outcomes and the
        predicted means and variances of some of them, in the units of `snapshot`.
        """
        if (summary := self.eval().summary) is None:
            return
        snapshot, (origin, unit) = self.snapshot(), self.outcome_map()
        for at, flags in enumerate(self._one_hot(summary.X).T):
            if len(rows := positions((flags > 0) & summary.is_left_out)):
                some = rows[:: math.ceil(len(rows) / _TESTED_ROWS)]
                seen = snapshot.project(summary.X[some])
                y = origin + unit * self._transformed(summary, some)[0]
                variance = snapshot.variance(seen) + snapshot.noise[at]
                yield at, summary.X[rows], y, snapshot.projected_mean(seen), variance

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        super().set_train_data(*args, **kwargs)
        if self._summary is not None:  # The data are the caller's from here on.
            self._summary = None
            self._parts.noise.train_share = self.train_targets.new_ones(())

    def load_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if self._summary is None:
            super().load_state_dict(*args, **kwargs)
            return
        was_training = self.training
        self.train()
        with self._summary_set_aside():
            super().load_state_dict(*args, **kwargs)
        self.train(was_training)

    def _summarise(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
        """Give up all but a summary of the rows that the new model was built on, if need be."""
        if X.shape[-2] <= MOST_EXACT_ROWS:
            return
        if X.dim() > 2 and X.shape[-2] > _MOST_BATCHED_ROWS:
            raise UnsupportedError(
                f"A batch of replicates is an exact GP, which cannot take {X.shape[-2]:,} rows. "
                "Build a model for each replicate, without a batch dimension."
            )
        is_cheap = ~self.structure.is_target(X)
        if X.dim() == 2 and is_cheap.sum() > MOST_EXACT_ROWS:
            self._summary = Summary.of(X, Y, Yvar, self.structure)
            self._hold(self._summary.only(self._summary.fitted))

    def _refined(self, summary: Summary) -> Summary:
        vector, last = self.hyperparameter_vector(), summary.vector
        if last is not None and last.shape == vector.shape and last.allclose(vector, 1e-10, 1e-10):
            return summary

        def freeze(trial: Summary) -> Snapshot:
            self._hold(trial)
            return self._freeze()

        origin, unit = self.outcome_map()
        with torch.inference_mode(False), torch.no_grad():
            targets, variance = self._transformed(summary, slice(None))
            source = self._one_hot(summary.X).to(variance)
            known = (variance + source @ self._parts.noise.fixed) * unit.square()
            summary = refine(summary, origin + unit * targets, known, freeze)
        return replace(summary, vector=vector)

    def _hold(self, summary: Summary, further: tuple[Tensor, ...] = ()) -> None:
        """Make a summary's kept rows the training data, and after them those of `_rows_after`."""
        X, (targets, variance) = summary.X[summary.kept], self._transformed(summary, summary.kept)
        targets = targets + (summary.shift / self.outcome_map()[1]).to(targets)
        if further:
            own = X, targets.unsqueeze(-1), variance.unsqueeze(-1)
            X, targets, variance = map(join_rows, own, further)
            targets, variance = targets.squeeze(-1), variance.squeeze(-1)
        inputs = self.input_transform.preprocess_transform(X) if self._has_transformed_inputs else X
        self._parts.noise.train_share = summary.share.to(targets)
        self._set_rows(X, inputs, targets, variance)
        self._clear_cache()

    def _rows_after(self, count: int) -> tuple[Tensor, ...]:
        """The inputs, targets and variances after the first `count` rows, each with columns."""
        columns = (self.train_targets, self._parts.noise.train_variance)
        rows = unexpanded(self.train_X), *(each.unsqueeze(-1) for each in columns)
        return tuple(each[..., count:, :] for each in rows) if rows[0].shape[-2] > count else ()

    def _transformed(self, summary: Summary, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The targets and known variances of some of the given rows."""
        Y, Yvar = summary.Y[rows], None if summary.Yvar is None else summary.Yvar[rows]
        if hasattr(self, "outcome_transform"):
            # In training mode it would take its units from these rows.
            transform, was_training = self.outcome_transform, self.outcome_transform.training
            Y, Yvar = transform.eval()(Y, Yvar, X=summary.X[rows])
            transform.train(was_training)
        return Y[:, 0], torch.zeros_like(Y[:, 0]) if Yvar is None else Yvar[:, 0]

    def _set_noise_rows(self, X: Tensor, variance: Tensor) -> None:
        super()._set_noise_rows(X, variance)
        if (share := self._parts.noise.train_share).dim():
            self._parts.noise.train_share = pad(share, (0, X.shape[-2] - len(share)), value=1.0)

    def _apply(self, fn: Any) -> Self:
        if self._summary is not None:
            self._summary = self._summary.map(fn)
        return super()._apply(fn)

    @contextmanager
    def _summary_set_aside(self) -> Iterator[None]:
        """For BoTorch's own calls of `set_train_data`, which change only the units of the data."""
        summary, self._summary = self._summary, None
        try:
            yield
        finally:
            self._summary = summary
