"""The study file: the arguments of a `Campaign` in TOML, and its pool of candidates."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mufasa_torch.campaign.checks import whole_number
from mufasa_torch.campaign.files.extras import Stated, naming_of, parse_columns
from mufasa_torch.campaign.files.settings import (
    SPEC_KEYS,
    as_toml,
    check_settings,
    plain_goal,
    split_sources,
)
from mufasa_torch.campaign.goals import DEFAULT_RESPONSE, outcome_names
from mufasa_torch.campaign.kinds import input_kinds
from mufasa_torch.campaign.limits import MAX_POOL_ROWS
from mufasa_torch.campaign.specs import Spec, parse_spec
from mufasa_torch.io.columns import Kind, Number, Text
from mufasa_torch.io.grid import RowLimit
from mufasa_torch.io.header import Naming
from mufasa_torch.io.numbers import Mark, readings
from mufasa_torch.io.table import Table, read_table
from mufasa_torch.io.text import FileError, FileWarning, fold, listing, read_toml, warn

if TYPE_CHECKING:
    import pandas as pd

_POOL_LIMIT = RowLimit(MAX_POOL_ROWS, "candidates")


@dataclass(frozen=True, eq=False)
class Study:
    """A checked study file.

    Attributes:
        spec: Its inputs, sources, target, goals and constraints.
        candidates: The pool, indexed by the row numbers of its file; or None.
        seed: The seed of the suggestions.
        columns: For each input, outcome or extra such as "cost" that the file speaks of, the
            heading of its column; None if no column holds that extra.
        pool_path: The file of the candidates; or None.
        commands: For each source that has any, the keys that say how to run it, unchecked.
        encoding: That of the tables which are not Unicode, if the file states it.
    """

    spec: Spec
    candidates: "pd.DataFrame | None" = None
    seed: int = 0
    columns: Stated = field(default_factory=dict)
    pool_path: Path | None = None
    commands: dict[str, dict[str, Any]] = field(default_factory=dict)
    encoding: str | None = None


def read_study(path: str | Path, *, decimal: Mark | None = None) -> Study:
    """Read a study file, and the table of candidates that it may name.

    Args:
        path: The TOML file.
        decimal: The decimal mark to assume where a candidate has a number such as `1,234`.

    Raises:
        FileError: Naming the file at fault, the place in it and the cause.
    """
    path = Path(path)
    settings = read_toml(path)
    with _reported_in_toml(path):
        check_settings(settings)
        sources, commands = split_sources(settings["sources"])
    goal, response = plain_goal(settings["goal"]), settings.get("response", DEFAULT_RESPONSE)
    encoding = settings.get("encoding")
    options = {key: settings[key] for key in SPEC_KEYS if key in settings}

    def parse(inputs: Any) -> Spec:
        with _reported_in_toml(path):
            target, pooled = settings["target"], "candidates" in settings
            return parse_spec(inputs, sources, target, goal, response, **options, pooled=pooled)

    def study(spec: Spec, candidates: "pd.DataFrame | None") -> Study:
        with _reported_in_toml(path):
            seed = whole_number(settings.get("seed", 0), "The seed", minimum=0)
            columns = parse_columns(settings.get("columns", {}), spec)
            return Study(spec, candidates, seed, columns, commands=commands, encoding=encoding)

    inputs = settings["inputs"]
    if "candidates" not in settings and "input_constraints" not in settings:
        return study(parse(inputs), None)

    from mufasa_torch.campaign.pool import as_pool_frame, infer_inputs, lay_out

    if "candidates" not in settings:
        spec = parse(inputs)
        with _reported_in_toml(path):
            lay_out(spec, None)
        return study(spec, None)

    with _reported_in_toml(path):
        outcomes = outcome_names(goal, response, settings.get("outcome_constraints"))
    pool_path = path.parent / settings["candidates"]
    stated = settings.get("columns", {})
    stated = stated if isinstance(stated, dict) else {}  # `parse_columns` says what is wrong.
    naming = naming_of({n: text for n, text in stated.items() if isinstance(text, str)}, encoding)
    if isinstance(inputs, list) and inputs and all(isinstance(name, str) for name in inputs):
        kinds = _infer_kinds(pool_path, inputs, naming)
    else:
        kinds = input_kinds(parse(inputs).inputs)
    table = read_table(
        pool_path,
        kinds,
        others=Text(optional=True),
        naming=naming,
        decimal=decimal,
        row_limit=_POOL_LIMIT,
    )
    with reported_in(table.name):
        frame = as_pool_frame(to_frame(table), outcomes)
        inputs = infer_inputs(frame, inputs)
    spec = parse(inputs)
    spec.units.update(table.units | spec.units)
    with reported_in(table.name):
        lay_out(spec, frame)  # Its objections should name this file.
    return replace(study(spec, frame), pool_path=pool_path)


def to_frame(table: Table) -> "pd.DataFrame":
    """A table as a DataFrame whose index is the row number, so that errors can cite it."""
    import pandas as pd  # A mistake in a study file should not have to wait for this.

    return pd.DataFrame(table.columns, index=pd.Index(table.rows, dtype=int, name="row"))


@contextmanager
def reported_in(name: str) -> Iterator[None]:
    """Add a file's name to the errors and warnings that a campaign has about its content."""

    def placed(message: object) -> str:
        return "\n".join(
            f"{name}, r{line[1:]}" if line.startswith("Row ") else f"{name}: {line}"
            for line in str(message).splitlines()
        )

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except ValueError as error:
            raise FileError(placed(error)) from error
    for warning in caught:
        warn(placed(warning.message))


@contextmanager
def _reported_in_toml(path: Path) -> Iterator[None]:
    with reported_in(str(path)):
        try:
            yield
        except ValueError as error:
            raise ValueError(as_toml(str(error))) from error


def _infer_kinds(path: Path, names: list[str], naming: Naming) -> dict[str, Kind]:
    """A column that is mostly numbers is numeric, so that a slip in it is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FileWarning)  # The reading that follows gives them.
        table = read_table(path, dict.fromkeys(names, Text()), naming=naming, row_limit=_POOL_LIMIT)
    kinds: dict[str, Kind] = {}
    for name, texts in table.columns.items():
        sample = texts[:1000]
        if 2 * sum(bool(readings(text)) for text in sample) > len(sample):
            kinds[name] = Number()
            continue
        kinds[name] = Text()
        # Only the user knows whether these are one category, as in Steel, or two, as in Co and CO.
        spellings: dict[str, list[str]] = {}
        for text in dict.fromkeys(texts):
            spellings.setdefault(fold(text), []).append(text)
        if alike := next((group for group in spellings.values() if len(group) > 1), None):
            warn(f"{table.name}, column {name!r}: {listing(alike)} count as different categories")
    return kinds
