"""A table of points at which to predict."""

from pathlib import Path
from typing import TYPE_CHECKING

from mufasa_torch.campaign.files.extras import naming_of
from mufasa_torch.campaign.files.study import Study, reported_in, to_frame
from mufasa_torch.campaign.kinds import input_kinds
from mufasa_torch.campaign.limits import MAX_POOL_ROWS
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.io.columns import Text
from mufasa_torch.io.grid import RowLimit
from mufasa_torch.io.numbers import Mark
from mufasa_torch.io.table import read_table
from mufasa_torch.io.text import FileError, listing, warn

if TYPE_CHECKING:
    import pandas as pd

    from mufasa_torch.campaign import Campaign


def read_points(
    path: Path, study: Study, *, decimal: Mark | None, sheet: str | None
) -> "pd.DataFrame":
    """The inputs, and any other columns as text, indexed by the row numbers of the file."""
    spec = study.spec
    table = read_table(
        path,
        input_kinds(spec.inputs, spec.units),
        naming=naming_of(study.columns, study.encoding),
        others=Text(optional=True),
        decimal=decimal,
        sheet=sheet,
        row_limit=RowLimit(MAX_POOL_ROWS, "points"),
    )
    if not table.rows:
        raise FileError(
            f"{table.name}: has no points; it needs rows of {listing(spec.input_names)}"
        )

    from mufasa_torch.campaign.space import Space

    frame, space = to_frame(table), Space(spec.inputs, spec.input_constraints)
    with reported_in(table.name):
        points = space.read(frame)
    if len(outside := (~space.allows(points)).nonzero()[0]):
        others = f", as at {len(outside) - 1:,} more such rows" * (len(outside) > 1)
        warn(
            f"{table.name}, row {table.rows[outside[0]]}{space.objection(points[outside[0]])}. "
            f"The prediction is an extrapolation{others}."
        )
    return frame


def with_predictions(
    points: "pd.DataFrame", campaign: "Campaign", spec: Spec, interval: float
) -> "pd.DataFrame":
    """The points, with the columns of `Campaign.predict` for each outcome.

    These are named after their outcome if there are several, or if an input has such a name.
    """
    for outcome in spec.outcomes:
        found = campaign.predict(points, outcome, interval=interval)
        if len(spec.outcomes) > 1 or found.columns.isin(spec.input_names).any():
            found = found.add_prefix(f"{outcome} ")
        if taken := [name for name in found.columns if name in points.columns]:
            warn(f"The points have columns {listing(taken)}, which the new predictions replace.")
        points = points.drop(columns=taken).join(found)
    return points
