"""The config of a study. Reading one imports neither torch nor pandas."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, JsonValue, NonNegativeInt, PositiveInt, field_validator, model_validator
from pydantic_core import PydanticCustomError

from mufasa_torch.campaign.goals import DEFAULT_RESPONSE, GOALS, OPTIMA, Goal, Goals, parse_goals
from mufasa_torch.io.columns import Kind, Number, Text
from mufasa_torch.io.numbers import Mark
from mufasa_torch.io.table import read_table
from mufasa_torch.io.text import FileError, quote, read_toml, warn
from mufasa_torch.studies.errors import StudyError, require_known
from mufasa_torch.studies.methods import Method, builtin_methods

PROBLEMS = {
    "simple1d": "mufasa_torch.problems:Simple1D",
    "sasena": "mufasa_torch.problems:Sasena",
    "borehole": "mufasa_torch.problems:Borehole",
    "wing": "mufasa_torch.problems:WingWeight",
    "hartmann6": "mufasa_torch.problems:Hartmann6",
    "ishigami": "mufasa_torch.problems:Ishigami",
    "styblinski-tang": "mufasa_torch.problems:StyblinskiTang",
}

Positive = Annotated[float, Field(gt=0)]
_MARKS: dict[str | None, Mark] = {"point": ".", "comma": ","}


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            require_known("key", data, cls.model_fields)
        return data


class Table(_Section):
    """A CSV file or workbook to replay, and its columns as `TableReplay` takes them."""

    file: str
    inputs: list[str] = Field(min_length=1)
    target: str
    source: str = "source"
    response: str = "y"
    cost: str | None = None
    label: str | None = None
    # Left out of dumps: a folder of results is tied to the values, however they were written.
    decimal: Literal["point", "comma"] | None = Field(None, exclude=True)
    sheet: str | None = Field(None, exclude=True)

    def path(self, folder: Path) -> Path:
        """The file, for a config in `folder`."""
        return folder / Path(self.file).expanduser()

    def read(self, folder: Path, outcomes: Sequence[str]) -> dict[str, list[Any]]:
        """The values of each named column and outcome, for a config in `folder`."""
        path = self.path(folder)
        if not path.is_file():
            raise StudyError(
                f"the table {path} does not exist; table.file is relative to the config"
            )
        kinds: dict[str, Kind] = {name: Text() for name in (self.source, self.label) if name}
        kinds |= {name: Number() for name in (*self.inputs, self.cost) if name}
        missing = {"": None, "nan": None} if len(outcomes) > 1 else {}
        kinds |= dict.fromkeys(outcomes, Number(words=missing))
        try:
            table = read_table(path, kinds, decimal=_MARKS.get(self.decimal), sheet=self.sheet)
        except FileError as error:
            first, *others = str(error).splitlines()
            # What is an option of `mufasa suggest` is a key of the config here.
            first = re.sub(r"--decimal (point|comma)", r'table.decimal = "\1"', first)
            first = re.sub(r"name one$", "name one in table.sheet", first)
            raise StudyError(first + (" (and more after it)" if others else "")) from None
        if not table.rows:
            raise StudyError(f"{table.name}: has no rows of data")
        # Names go into the results unchecked, so nothing else would show a wrong code page.
        names = [*table.columns[self.source], *table.columns.get(self.label or "", [])]
        guessed = [name for name in names if not str(name).isascii()]
        if guessed and table.name.endswith("(as Windows-1252)"):
            warn(f"{table.name}: if {quote(guessed[0])} is misspelled, save the file as UTF-8")
        return table.columns


class Start(_Section):
    """The start design: one size for all sources, or a size for each."""

    design: Literal["sobol", "lhs", "random", "farthest"] = "sobol"
    sizes: PositiveInt | dict[str, NonNegativeInt]


class Stop(_Section):
    """A replicate ends as soon as one of these holds."""

    iterations: NonNegativeInt
    cost: Positive | None = None
    at_optimum: bool = False


class Nested(_Section):
    """What CoKriging needs: the sources from lowest fidelity to target, and its own start sizes."""

    hierarchy: list[str] | None = None
    sizes: dict[str, PositiveInt] = {}


class Variation(_Section):
    """A built-in method with some of its options changed."""

    base: str
    model: dict[str, JsonValue] = {}
    fit: dict[str, JsonValue] = {}
    suggest: dict[str, JsonValue] = {}
    target_only: bool | None = None
    budget_aware: bool | None = None


class Config(_Section):
    """A whole study. docs/studies.md describes each key."""

    problem: str | None = None
    table: Table | None = None
    goal: Goal | dict[str, Goal]
    # None by default, as a folder has them whose study is older than these keys.
    outcome_constraints: list[str] | None = None
    input_constraints: list[str] | None = None
    reference_point: dict[str, float] | None = None
    threshold: float | None = None
    methods: list[str] = Field(["mufasa"], min_length=1)
    replicates: PositiveInt = 10
    seed: NonNegativeInt = 0
    costs: dict[str, Positive] = {}
    start: Start
    stop: Stop
    tolerance: float = Field(0.02, ge=0)
    rrmse: bool = False
    test_points: int = Field(1024, ge=2)
    search: dict[str, JsonValue] = {}
    cokriging: Nested = Nested()
    custom: dict[str, Variation] = {}

    @property
    def direction(self) -> str:
        """The way in which `best` improves, or "fit". A hypervolume is maximised."""
        goals = list(self.goal.values()) if isinstance(self.goal, dict) else [self.goal]
        return "fit" if goals[0] not in OPTIMA else goals[0] if len(goals) == 1 else "maximize"

    def goals(self, first_outcome: str = DEFAULT_RESPONSE, inputs: Collection[str] = ()) -> Goals:
        """A goal that names no outcome is for the table's response, or else for the first."""
        response = self.table.response if self.table else first_outcome
        goal = self.goal if isinstance(self.goal, dict) else {response: self.goal}
        try:
            return parse_goals(
                goal,
                DEFAULT_RESPONSE,
                self.outcome_constraints,
                self.reference_point,
                inputs,
                self.threshold,
            )
        except ValueError as error:
            raise StudyError(str(error)) from None

    @property
    def scored(self) -> bool:
        """Whether the history holds the RRMSE."""
        return self.rrmse or self.direction == "fit"

    def method(self, name: str) -> Method:
        """The built-in or custom method of this name."""
        builtin = builtin_methods(self.direction)
        if name not in self.custom:
            return builtin[name]
        variation = self.custom[name]
        base = builtin[variation.base]
        return replace(
            base,
            model=base.model | variation.model,
            fit=base.fit | variation.fit,
            suggest=base.suggest | variation.suggest,
            **variation.model_dump(include={"target_only", "budget_aware"}, exclude_none=True),
        )

    @field_validator("goal", mode="before")
    @classmethod
    def _check_goal(cls, goal: Any) -> Any:
        # Pydantic would describe only one of the two forms.
        for each in goal.values() if isinstance(goal, dict) and goal else [goal]:
            if each not in GOALS:
                raise PydanticCustomError(
                    "goal", "Input should be 'fit', 'minimize', 'maximize' or 'threshold'"
                )
        return goal

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if (self.problem is None) == (self.table is None):
            raise StudyError("give either `problem` or a [table]")
        if self.problem is not None and not re.fullmatch(r"\w[\w.]*:\w[\w.]*", self.problem):
            require_known("problem", [self.problem], [*PROBLEMS, "or module:object"])
        builtin = builtin_methods(self.direction)
        kind = f"'{self.direction}' method"
        for name, variation in self.custom.items():
            # The name becomes a folder, on file systems that may ignore case.
            if name in builtin or not re.fullmatch(r"[a-z0-9][a-z0-9_-]*", name):
                raise StudyError(
                    f"custom method {name!r} needs a new name of lower-case letters, digits, - or _"
                )
            require_known(kind, [variation.base], builtin)
            switches = variation.target_only or variation.budget_aware
            if switches and builtin[variation.base].rule != "two-stage":
                raise StudyError(f"{variation.base} takes neither target_only nor budget_aware")
        require_known(kind, self.methods, [*builtin, *self.custom])
        self.methods = list(dict.fromkeys(self.methods))
        if self.stop.at_optimum and self.direction == "fit":
            raise StudyError("stop.at_optimum needs the goal 'minimize' or 'maximize'")
        return self


def packaged_configs() -> dict[str, Path]:
    """The configs that ship with the package, by name."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {
        path.stem: path
        for pattern in ("*.toml", "extra/*.toml")
        for path in sorted(folder.glob(pattern))
    }


def load_config(config: str | Path | Mapping[str, Any], **overrides: Any) -> tuple[Config, Path]:
    """Read and check a config.

    Args:
        config: A TOML file, the name of a packaged config, or the contents as a mapping.
        **overrides: Top-level keys to replace. None leaves a key as it is.

    Returns:
        The config, and the folder that its file names are relative to.
    """
    if isinstance(config, Mapping):
        data, folder = dict(config), Path.cwd()
    else:
        path = Path(config)
        if not path.is_file():
            packaged = packaged_configs()
            require_known("config", [str(config)], [*packaged, "or give the path of a TOML file"])
            path = packaged[str(config)]
        try:
            data = read_toml(path)
        except FileError as error:
            raise StudyError(str(error)) from None
        folder = path.absolute().parent
    data |= {key: value for key, value in overrides.items() if value is not None}
    try:
        return Config.model_validate(data), folder
    except pydantic.ValidationError as error:
        raise StudyError(_one_line(error)) from None


def _one_line(error: pydantic.ValidationError) -> str:
    # A union reports once for each of its members, and the deepest report is the apt one.
    first = max(error.errors(), key=lambda report: len(report["loc"]))
    key = ".".join(
        str(part) for part in first["loc"] if not re.search(r"\[|constrained-", str(part))
    )
    if first["type"] == "value_error":
        return f"in [{key}]: {first['ctx']['error']}" if key else str(first["ctx"]["error"])
    if first["type"] == "missing":
        return f"the config needs the key {key!r}"
    message = "Input should be a table" if first["type"] == "model_type" else first["msg"]
    return f"{key}: {message.replace('Input should', 'should')}, not {first['input']!r}"
