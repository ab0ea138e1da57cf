"""The saved campaign: a versioned JSON file."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from mufasa_torch.campaign.checks import listed
from mufasa_torch.campaign.gaps import FAILED, NOT_MEASURED, Gap
from mufasa_torch.campaign.goals import Goal
from mufasa_torch.campaign.knobs import read_arguments
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.limits import MAX_RUNS, MAX_SAVED_BYTES, check_limit
from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.record import Run, Status
from mufasa_torch.campaign.screening import as_told
from mufasa_torch.campaign.specs import Cost, parse_source
from mufasa_torch.campaign.tables import Cell, as_frame

FORMAT = "mufasa-campaign"
VERSION = 3  # Each version only adds keys, for which an older file takes the defaults.

# The keys that are no arguments of `Campaign`.
_STATE = {
    *("format", "version", "covar_module"),
    *("notes", "last_id", "runs", "retracted", "fit", "outcome_fits"),
}

NonNegative = Annotated[float, Field(ge=0)]


class Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


class SavedSource(Strict):
    cost: float | Literal["seconds"] | None  # None stands for a function.
    bounds: dict[str, list[float]] = {}
    available: bool = True
    fidelity: dict[str, dict[str, Any]] = {}
    inputs: list[str] | None = None


class SavedRun(Strict):
    id: Annotated[int, Field(ge=0)] = 0  # A run of version 1 or 2 gets one on loading.
    inputs: dict[str, Cell]  # Those that its source takes, and its knobs.
    source: str
    status: Status
    cost: NonNegative
    is_measured: bool = False
    response: float | None = None
    outcomes: dict[str, float] = Field(default_factory=dict)  # The values of the others.
    missing: dict[str, Gap] = Field(default_factory=dict)  # Why a run that is done lacks the rest.
    noise: NonNegative | None = None
    failure_reason: str | None = None
    candidate: Annotated[int, Field(ge=0)] | None = None
    labels: dict[str, Cell] = Field(default_factory=dict)
    attempts: Annotated[int, Field(ge=0)] = 0
    ticket: Annotated[str, Field(pattern="^[0-9a-f]{32}$")] | None = None  # It names a file.

    @model_validator(mode="after")
    def _has_response_if_done(self) -> Self:
        if (self.response is not None or bool(self.outcomes or self.missing)) != (
            self.status == "done"
        ):
            raise ValueError(f"a run that is {self.status} has the response {self.response}")
        return self


# The fields of a run that are saved as they are.
_PLAIN_FIELDS = [name for name in SavedRun.model_fields if name in Run.__dataclass_fields__]
_PLAIN_FIELDS.remove("source")


class SavedFit(Strict):
    rows: int = 0
    started_from: list[float] | None = None
    ended_at: list[float] | None = None


class SavedCampaign(Strict):
    format: Literal["mufasa-campaign"] = "mufasa-campaign"
    version: int = VERSION
    inputs: dict[str, dict[str, Any]]
    sources: dict[str, SavedSource]
    target: str
    goal: Goal | dict[str, Goal]
    response: str
    outcome_constraints: list[str] = []
    input_constraints: list[str] = []
    reference_point: dict[str, float] = {}
    threshold: float | None = None
    warp: str | dict[str, str] = "auto"
    units: dict[str, str] = {}
    title: str = ""
    seed: int
    covar_module: str | None = None  # The name of its class.
    notes: list[str] = []
    last_id: Annotated[int, Field(ge=0)] = 0  # A run that was withdrawn may have had it.
    runs: Annotated[list[SavedRun], Field(max_length=MAX_RUNS)]
    retracted: list[SavedRun] = []
    fit: SavedFit
    outcome_fits: dict[str, SavedFit] = {}  # Those of the other outcomes.
    candidates: dict[str, list[Any]] | None

    def require_kernel(self, covar_module: object) -> None:
        """Refuse to go on with the stock kernel in place of the user's."""
        if self.covar_module is not None and covar_module is None:
            raise ValueError(
                f"The campaign had a {self.covar_module} as its kernel, which a file cannot hold. "
                "Pass it again: Campaign.load(path, covar_module=kernel)."
            )

    def arguments(self, costs: Mapping[str, Cost]) -> dict[str, Any]:
        """The arguments of `Campaign`, with `costs` in place of the saved ones."""
        if unknown := [name for name in costs if name not in self.sources]:
            raise ValueError(
                f"costs names {listed(unknown)}; the sources are {listed(self.sources)}."
            )
        for name, cost in costs.items():
            parse_source(name, {"cost": cost}, {})  # A fault here is not the file's.
        specs = {}
        for name, source in self.sources.items():
            if source.cost is None and name not in costs:
                raise ValueError(
                    f"The cost of {name!r} was a function, which a file cannot hold. Pass it "
                    f"again: Campaign.load(path, costs={{{name!r}: function}})."
                )
            specs[name] = dict(source) | {"cost": costs.get(name, source.cost)}
        return {key: value for key, value in self if key not in _STATE} | {"sources": specs}


def describe(planner: Planner) -> SavedCampaign:
    """All that decides what a campaign asks, but for its runs and its pool."""
    spec = planner.ledger.spec
    fit, *others = (
        SavedFit(rows=rows, started_from=started_from, ended_at=ended_at)
        for rows, started_from, ended_at in planner.warm_starts
    )
    arguments = spec.arguments()
    for source in arguments["sources"].values():
        source["cost"] = None if callable(source["cost"]) else source["cost"]
    return SavedCampaign(
        **arguments,
        seed=planner.seed,
        covar_module=_kernel_name(planner),
        notes=planner.ledger.notes,
        last_id=planner.ledger.last_id,
        runs=[],
        fit=fit,
        outcome_fits=dict(zip(spec.outcomes[1:], others, strict=True)),
        candidates=None,
    )


def _kernel_name(planner: Planner) -> str | None:
    kernel = planner.covar_module
    return None if kernel is None else type(kernel).__name__


def saved_runs(ledger: Ledger, runs: Sequence[Run]) -> Iterator[SavedRun]:
    for run in map(as_told, runs):
        yield SavedRun(
            inputs=ledger.arguments(run),
            source=ledger.spec.sources[run.source].name,
            **_value_fields(ledger.spec.outcomes, run.values),
            missing={n: gap for n, gap in zip(ledger.spec.outcomes, run.gaps, strict=False) if gap},
            **{name: getattr(run, name) for name in _PLAIN_FIELDS},
        )


def _value_fields(outcomes: Sequence[str], values: Sequence[float | None]) -> dict[str, Any]:
    named = {name: y for name, y in zip(outcomes, values, strict=False) if y is not None}
    return {"response": named.pop(outcomes[0], None), "outcomes": named}


def restore(planner: Planner, campaign: SavedCampaign) -> None:
    """Fill a new planner, checking the runs against its inputs, sources and pool."""
    ledger = planner.ledger
    others = (campaign.outcome_fits.get(name, SavedFit()) for name in ledger.spec.outcomes[1:])
    planner.warm_starts = [(f.rows, f.started_from, f.ended_at) for f in (campaign.fit, *others)]
    runs, retracted = (_restored_runs(ledger, each) for each in (campaign.runs, campaign.retracted))
    ids = Counter(run.id for run in (*runs, *retracted) if run.id)
    if repeated := [number for number, count in ids.items() if count > 1]:
        raise ValueError(f"More than one run has the id {repeated[0]}.")
    ledger.check_room(runs)
    ledger.last_id, ledger.notes = campaign.last_id, campaign.notes
    ledger.number((*runs, *retracted))
    ledger.runs, ledger.retracted = runs, retracted


def _restored_runs(ledger: Ledger, saved: list[SavedRun]) -> tuple[Run, ...]:
    spec, outcomes = ledger.spec, ledger.spec.outcomes
    names, sources = (
        [*spec.input_names, *spec.knob_names],
        [spec.source_id(r.source) for r in saved],
    )
    frame = as_frame({name: [run.inputs.get(name) for run in saved] for name in names})
    points, settings = read_arguments(frame, spec, ledger.space, sources)
    for run in saved:
        if unknown := [name for name in run.outcomes if name not in outcomes[1:]]:
            raise ValueError(f"A run has a value of {listed(unknown)}, which is not an outcome.")
        if run.candidate is not None and run.candidate >= len(ledger.pool or ()):
            raise ValueError(
                f"A run refers to candidate {run.candidate}, which is not in the pool."
            )
    return tuple(
        Run(
            tuple(point),
            source,
            setting=setting,
            **_result_fields(outcomes, run),
            **{name: getattr(run, name) for name in _PLAIN_FIELDS},
        )
        for point, source, setting, run in zip(
            points.tolist(), sources, settings, saved, strict=True
        )
    )


def _result_fields(outcomes: Sequence[str], run: SavedRun) -> dict[str, Any]:
    if run.status != "done":
        return {}
    values = (run.response, *map(run.outcomes.get, outcomes[1:]))
    # Versions 1 and 2 do not say why a value is missing. A function had failed to give it.
    unstated = FAILED if run.attempts else NOT_MEASURED
    pairs = zip(outcomes, values, strict=True)
    gaps = tuple(run.missing.get(name, unstated) if y is None else None for name, y in pairs)
    return {"values": values, "gaps": gaps if any(gaps) else ()}


def read(path: Path) -> SavedCampaign:
    """Read a saved campaign, or raise a ValueError that names the file and what is wrong."""
    check_limit(path.stat().st_size, MAX_SAVED_BYTES, f"bytes in {path}")
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not valid JSON ({error})") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a saved campaign: its format is not {FORMAT!r}.")
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, f"its version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer mufasa_torch; this one reads up "
            f"to version {VERSION}. Upgrade to open it."
        )
    try:
        return SavedCampaign.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise damaged(path, f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def damaged(path: Path, cause: object) -> ValueError:
    return ValueError(f"{path} is damaged: {str(cause).rstrip('.')}.")


def looks_like_campaign(path: Path) -> bool:
    """Whether a file begins as a saved campaign does, though it may be damaged or newer."""
    with path.open("rb") as file:
        return FORMAT.encode() in file.read(4096)
