"""The knobs of a campaign's sources, and the inputs that some lack: in tables and in model rows.

A run's *setting* holds the values of its source's knobs, and is empty at their targets. A *wide*
point has the inputs, and then a column for each knob of each source.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import Setting, Spec

# As a share of a knob's range: a search that ends this near the target setting means that one.
_ROUNDING = 1e-6


class Knobs:
    """Converts between settings and wide points.

    Attributes:
        space: That of the wide points.
        spans: For each source, where its knobs lie in them.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec, self._d = spec, len(spec.inputs)
        knobs = [knob for source in spec.sources for knob in source.knobs]
        self.space = Space([*spec.inputs, *(knob.item for knob in knobs)], spec.input_constraints)
        edges = accumulate((len(source.knobs) for source in spec.sources), initial=self._d)
        self.spans = [slice(*ends) for ends in pairwise(edges)]
        self._full = np.array([*(item.low for item in spec.inputs), *(k.target for k in knobs)])

    def widen(
        self, points: np.ndarray, sources: Any, settings: Sequence[Setting] = ()
    ) -> np.ndarray:
        """`n x d` points with their `n` sources' settings; by default the target settings."""
        wide = np.hstack([points, np.tile(self._full[self._d :], (len(points), 1))])
        for row, source, setting in zip(wide, sources, settings, strict=False):
            if setting:
                row[self.spans[source]] = setting
        return wide

    def split(self, wide: np.ndarray, source: int) -> tuple[np.ndarray, Setting]:
        """The point and the setting in a wide point of a source."""
        is_full = abs(self.space.to_unit(wide) - self.space.to_unit(self._full)) <= _ROUNDING
        values = np.where(is_full, self._full, wide)[self.spans[source]].tolist()
        return wide[: self._d], self.spec.sources[source].setting(values)

    def options(self) -> dict[str, Any]:
        """The keywords of `MuFASa` that say which columns are knobs, and who takes which."""
        columns, targets = range(len(self._full)), self.space.encode(self._full).tolist()
        taken = {
            at: [c for c, name in enumerate(self.spec.input_names) if name not in source.lacked]
            + list(columns[self.spans[at]])
            for at, source in enumerate(self.spec.sources)
        }
        return {
            "target_fidelities": {column: targets[column] for column in columns[self._d :]},
            "source_inputs": taken,
        }

    def steps(self) -> dict[str, Any]:
        """Those that say which settings there are, for a pool, whose inputs need none."""
        options = self.space.search_options()
        return {
            "integer_dims": [at for at in options["integer_dims"] if at >= self._d],
            "discrete_values": {
                c: v for c, v in options["discrete_values"].items() if c >= self._d
            },
        }


def read_arguments(
    frame: pd.DataFrame, spec: Spec, space: Space, sources: Sequence[int]
) -> tuple[np.ndarray, list[Setting]]:
    """The `n x d` points and the settings of a table's runs, given the id of each one's source.

    Whatever a row says of an input that its source lacks, its point is in the middle of it.
    """
    settings: list[Setting] = [()] * len(frame)
    for at, source in enumerate(spec.sources):
        if not (source.lacked or source.knobs):
            continue
        is_own = np.equal(sources, at)
        absent = [name for name in (*source.lacked, *source.knob_names) if name not in frame]
        frame = frame.assign(**dict.fromkeys(absent))
        middles = {item.name: item.middle for item in spec.inputs if item.name in source.lacked}
        frame = frame.assign(
            **{n: frame[n].astype(object).mask(is_own, x) for n, x in middles.items()}
        )
        if not source.knobs:
            continue
        items, own = [knob.item for knob in source.knobs], frame[is_own]
        for item in items:
            if (is_blank := own[item.name].isna()).any() and item.default is None:
                raise ValueError(
                    f"Row {is_blank.idxmax()} has no {item.name!r}: a run of {source.name!r} must "
                    "say how that knob was set, unless the knob has a 'default'."
                )
            own = own.assign(
                **{item.name: own[item.name].astype(object).mask(is_blank, item.default)}
            )
        for row, values in zip(
            np.flatnonzero(is_own), Space(items).read(own).tolist(), strict=True
        ):
            settings[row] = source.setting(values)
    return space.read(frame), settings
