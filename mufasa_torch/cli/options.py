"""The arguments of the commands that read a study file and its runs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mufasa_torch.io.numbers import Mark

TABLE = "The table"


class Decimal(StrEnum):
    point = "point"
    comma = "comma"


MARKS: dict[Decimal | None, Mark] = {Decimal.point: ".", Decimal.comma: ","}

StudyFile = Annotated[Path, Argument(help="A TOML file with the goal, inputs and sources.")]
RunsFile = Annotated[Path, Argument(help="The runs so far, as CSV or .xlsx. It may be empty.")]
Seed = Annotated[int | None, Option(min=0, help="Replaces the study's seed.")]
DecimalMark = Annotated[
    Decimal | None,
    Option(help="The decimal mark of a number such as 1,234.", rich_help_panel=TABLE),
]
Sheet = Annotated[
    str | None, Option(help="The sheet of a workbook that has the runs.", rich_help_panel=TABLE)
]
