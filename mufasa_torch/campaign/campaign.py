"""The campaign: `suggest` with its defaults, by the names of inputs and sources."""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from gpytorch.kernels import Kernel

from mufasa_torch.campaign import storage
from mufasa_torch.campaign.checkpoint import Files
from mufasa_torch.campaign.checks import check_tolerance, is_number, whole_number
from mufasa_torch.campaign.findings import Findings
from mufasa_torch.campaign.goals import Goal, outcome_names
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.limits import (
    MAX_BATCH,
    MAX_INPUTS,
    MAX_INPUTS_OF_OWN_KERNEL,
    check_limit,
)
from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.pool import as_pool_frame, infer_inputs, lay_out
from mufasa_torch.campaign.request import read_request
from mufasa_torch.campaign.revision import revised
from mufasa_torch.campaign.specs import Cost, parse_spec
from mufasa_torch.campaign.tables import Table
from mufasa_torch.execution.evaluation import Function
from mufasa_torch.execution.runner import Runner, functions_by_id
from mufasa_torch.execution.workers import Workers
from mufasa_torch.models.arguments import read_covar_module
from mufasa_torch.optim import NoCandidateError


class Campaign(Findings):
    """Decides where to evaluate next, and with which source, and keeps the results.

    Args:
        inputs: For each name, `(low, high)`, a list of texts (categories), or a mapping:
            `{"type": "range" | "log" | "integer", "low": ..., "high": ...}` or
            `{"type": "categories" | "values", "values": [...]}`, where "values" are numbers in
            order. Any may have a "unit". A range or an integer may have a "step".
            With `candidates`, a list of column names will do. By default, all their columns but
            `id` and text that seldom repeats.
        sources: For each name, its cost, or a mapping with the "cost" and any further keys. A cost
            is a positive number, a function of the source's arguments, or "seconds" for the
            measured time. It is a first guess, which the costs that are told correct.
            "bounds" is `{input: (low, high)}`, for a source that covers only part of the domain.
            "inputs" lists the inputs of one that takes only some. "fidelity" maps the name of
            each knob, such as a mesh size, to a range as for an input, with the "target" setting
            (by default the highest). A number as the cost is then that of this setting.
            With `"available": False` a source is data only.
        target: The source whose response matters.
        goal: "minimize", "maximize", "fit" to learn the target everywhere, or "threshold" to learn
            where it lies above a value. Or a mapping from the names of several outcomes to these.
        response: The name of the column of results, or a list of several with the same goal.
        seed: With the same seed and the same calls, a campaign asks for the same points.
        candidates: A finite pool to choose from, a row for each. Columns that are not inputs
            are carried along.
        outcome_constraints: Limits on the target's outcomes, such as `"peak_temp <= 36"`.
        input_constraints: Constraints on the inputs, such as `"a + b == 1"` or `"w * h <= 12"`.
        reference_point: For some of several objectives, the worst value that is of interest.
        threshold: For that goal, the value.
        warp: The scale on which results are modelled: "log", "none", or "auto" to learn one for
            each source. Or a mapping from outcomes to these.
        covar_module: A GPyTorch kernel on the inputs, in their order and scaled to the unit cube.
            Each fit works on a copy of it.
        units: The unit of any input, outcome or "cost", for reports. Nothing is converted.
        title: The heading of reports.
        device: Where the models are computed, such as "cuda". It is not saved.

    Example:
        >>> campaign = Campaign({"x": (0, 1)}, {"fine": 10, "coarse": 1}, target="fine")
        >>> campaign.run({"fine": fine_mesh, "coarse": coarse_mesh}, budget=100)
        >>> campaign.best()
    """

    def __init__(
        self,
        inputs: Mapping[str, Any] | Sequence[str] | None = None,
        sources: Mapping[str, Any] | None = None,
        target: str | None = None,
        goal: Goal | Mapping[str, Goal] = "minimize",
        response: str | Sequence[str] = "y",
        seed: int = 0,
        *,
        candidates: Table | None = None,
        outcome_constraints: Sequence[str] = (),
        input_constraints: Sequence[str] = (),
        reference_point: Mapping[str, float] | None = None,
        threshold: float | None = None,
        warp: str | Mapping[str, str] = "auto",
        covar_module: Kernel | None = None,
        units: Mapping[str, str] | None = None,
        title: str = "",
        device: torch.device | str = "cpu",
    ) -> None:
        frame = None
        if candidates is not None:
            frame = as_pool_frame(candidates, outcome_names(goal, response, outcome_constraints))
        spec = parse_spec(
            inputs if frame is None else infer_inputs(frame, inputs),
            sources,
            target,
            goal,
            response,
            outcome_constraints=outcome_constraints,
            input_constraints=input_constraints,
            reference_point=reference_point,
            threshold=threshold,
            warp=warp,
            units=units,
            title=title,
            pooled=frame is not None,
            max_inputs=MAX_INPUTS if covar_module is None else MAX_INPUTS_OF_OWN_KERNEL,
        )
        ledger = Ledger(spec, *lay_out(spec, frame))
        seed, kernel = (
            whole_number(seed, "seed", minimum=0),
            _kernel(covar_module, len(spec.inputs)),
        )
        super().__init__(Planner(ledger, seed, kernel, _device(device)))
        self._files = Files(self._planner)

    def tell(self, table: Table) -> None:
        """Record results, asked for or not, in any order. If one row is bad, none is recorded.

        Args:
            table: A DataFrame or records with the inputs, "source" and the response, and
                optionally "cost" and "noise" (a variance; "noise: mass" for a later outcome). A row
                has its source's knobs, at any setting, and needs no input that the source lacks.
                A response that is NaN or infinite
                marks a failed run. So do, with a warning, text such as "#N/A" and a code such as
                -999. Other columns are kept. In place of "source" and the response, there may be
                a column of results for each source. Several outcomes have a column each. An empty
                one beside others was not measured: write "failed" or "pending" where that is meant.
                Only a failure tells the search where to keep out.

        Example:
            >>> campaign.tell([{"x": 0.3, "source": "fine", "y": 1.7, "cost": 12.5}])
        """
        self._ledger.add(table, pending=False)

    def ask(
        self,
        q: int = 1,
        *,
        sources: Iterable[str] | None = None,
        fixed: Mapping[str, Any] | None = None,
        remaining_budget: float | None = None,
        remaining_iterations: int | None = None,
    ) -> pd.DataFrame:
        """Choose the next runs, which are then pending until they are told or withdrawn.

        Args:
            q: How many. There are fewer if the pool, the budget or the iterations run out.
            sources: The sources to choose among this time.
            fixed: The values of inputs that cannot be chosen this time.
            remaining_budget: What is left for these and later runs, pending ones deducted.
            remaining_iterations: How many more runs there can be, these included.

        Returns:
            The inputs, any knobs and "source"; from a pool, its other columns too. What a source
            does not take is NaN. Its `attrs` hold the `expected_gain`.

        Raises:
            NoCandidateError: If not one run is left to ask for.

        Example:
            >>> asked = campaign.ask(2, remaining_budget=80)
            >>> campaign.tell(asked.assign(y=[1.7, 2.4]))
        """
        check_limit(whole_number(q, "q", minimum=1), MAX_BATCH, "runs in one batch")
        iterations = math.inf
        if remaining_iterations is not None:
            iterations = whole_number(remaining_iterations, "remaining_iterations", minimum=1)
        budget = _budget(remaining_budget, "remaining_budget")
        allowance = read_request(self._ledger, sources, fixed)
        runs = self._planner.ask(q, replace(allowance, budget=budget, iterations=iterations))
        if not runs:
            cause = "every run is told or pending" if allowance.sources else "no source can be run"
            if math.isfinite(budget):
                cause = f"no new run that would help can be had for {budget:g}"
            raise NoCandidateError(f"Nothing is left to ask for: {cause}.")
        asked = self._ledger.frame(runs, results=False)
        asked.attrs["expected_gain"] = self.expected_gain
        return asked

    def add_pending(self, table: Table) -> None:
        """Note runs under way that were not asked for: a table of the inputs and "source"."""
        self._ledger.add(table, pending=True)

    def withdraw(self, table: Table | None = None) -> None:
        """Forget the pending runs in `table`, or all of them. They may be asked for again."""
        self._ledger.withdraw(table)

    def retract(self, rows: int | Iterable[int]) -> None:
        """Take back told rows, by their index in `observations`. Later rows then move up."""
        observed = self._ledger.having("done")
        self._ledger.retract(rows)
        if self._ledger.having("done") != observed:
            # The last fit was bent to what is now taken back.
            self._planner.warm_starts = []

    def revise(self, **changes: Any) -> Self:
        """A new campaign with other arguments, and every run of this one, which stays as it is.

        A dropped category or source is kept as data only. A new input or outcome is taken from the
        runs' column of that name, if they have one; an input, else from its "default".

        Args:
            changes: Any arguments of `Campaign`. Each replaces the old one whole.

        Example:
            >>> campaign = Campaign({"x": (0, 1)}, {"rig": 10}, "rig")
            >>> later = campaign.revise(inputs={"x": (0, 2)}, sources={"rig": 10, "model": 1})
        """
        options = {
            name: getattr(self._planner, name) for name in ("seed", "covar_module", "device")
        }
        return revised(self._ledger, options, changes, type(self), lambda new: new._ledger)

    def run(
        self,
        functions: Mapping[str, Function],
        budget: float | None = None,
        max_iterations: int = 200,
        *,
        tolerance: float | None = None,
        checkpoint: str | PathLike[str] | None = None,
        executor: Executor | None = None,
        workers: int | None = None,
        timeout: float | None = None,
        queue: str | None = None,
        max_failures: int = 5,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Ask, evaluate and tell until the budget, the iterations or the pool run out.

        Runs that are pending come first. An evaluation that raises, returns NaN or infinity or
        kills its worker is recorded as failed and charged. One that is interrupted stays pending.

        Args:
            functions: For each source to use, a `Command` or `f(**inputs) -> float`. A function
                may return a mapping of the outcomes by name, and of the run's "cost" and "noise"
                (a variance, or one for each outcome by name). It is called with the inputs that
                its source takes, and its knobs. For a learning curve it returns a list of such
                mappings, each with the knob's value; the last is the run's own, and has its cost.
            budget: What this call may spend, start design included. A cost that is returned or
                measured can overrun it, by the last run only (of each worker).
            max_iterations: The most evaluations that this call may make.
            tolerance: Ends the call early, once the best observation is very likely within this
                much of the optimum, or a fit's predicted root mean square error is under it.
                It is in the response's units.
            checkpoint: A file to lock, and to save every run to. Resume with `Campaign.load`.
                Commands then outlive this process, and a resume collects their results.
            executor: A `concurrent.futures` executor on which to evaluate several at once.
            workers: How many to keep going. Without an executor, each has a process of its own.
            timeout: The seconds after which an evaluation is stopped, with its child processes,
                and fails. Each evaluation then runs in a process of its own.
            queue: "slurm", to submit each run of a `Command` as a job. It needs a checkpoint.
            max_failures: A source that fails this often in a row (twice as often, if it has ever
                worked) is given up, with a warning. Giving up the target ends the call.
            progress: Whether to show a progress bar.

        Returns:
            The rows that this call added to `observations`.

        Example:
            >>> campaign.run({"fine": fine_mesh}, budget=100, checkpoint="part.json")
        """
        check_tolerance(tolerance)
        runner = Runner(
            self._planner,
            functions_by_id(functions, self._spec),
            budget=_budget(budget, "budget"),
            max_iterations=whole_number(max_iterations, "max_iterations", minimum=0),
            max_failures=whole_number(max_failures, "max_failures", minimum=1),
            workers=Workers(executor, workers, timeout, queue),
            progress=progress,
            tolerance=tolerance,
        )
        told_before = len(self._ledger.having("done", "failed"))
        with self._files.recording(checkpoint) as (save, folder):
            runner.run(save, folder)
        return self.observations.iloc[told_before:]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the campaign as JSON, atomically. Cost functions and kernels are left out.

        A file with results that this campaign lacks is kept beside the new one, with a warning.
        """
        self._files.save(path)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        costs: Mapping[str, Cost] | None = None,
        covar_module: Kernel | None = None,
        device: torch.device | str = "cpu",
    ) -> Self:
        """Read a saved campaign, which then asks for what the saved one would have.

        Args:
            path: The file, which is never changed.
            costs: Costs to use in place of the saved ones. Those that were functions are needed.
            covar_module: The kernel as it was first given. It is needed if the campaign had one.
            device: As for the constructor.

        Raises:
            ValueError: If the file is damaged, or of a newer version.
        """
        saved = storage.read(Path(path))
        arguments = saved.arguments(costs or {})
        saved.require_kernel(covar_module)
        # A fault in these two is not the file's.
        kernel, device = _kernel(covar_module, len(saved.inputs)), _device(device)
        try:
            campaign = cls(**arguments, covar_module=kernel, device=device)
            storage.restore(campaign._planner, saved)
        except ValueError as error:
            raise storage.damaged(Path(path), error) from None
        campaign._files.collect(path)
        return campaign


def _kernel(covar_module: Kernel | None, num_inputs: int) -> Kernel | None:
    """A copy of the user's kernel, tried out now rather than once the start design is paid for."""
    rows = torch.ones(2, num_inputs, dtype=torch.float64, device="cpu").tril()
    return read_covar_module(deepcopy(covar_module), None, rows)


def _device(device: torch.device | str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"The device {device!r} cannot compute in float64 here: {cause}") from None


def _budget(value: Any, name: str) -> float:
    if value is None or value == math.inf:
        return math.inf
    if not is_number(value) or value < 0:
        raise ValueError(f"{name} must be a number, 0 or more, not {value!r}.")
    return float(value)
