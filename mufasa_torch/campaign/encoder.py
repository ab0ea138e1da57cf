"""A campaign as JSON, with a line for each key and each run, which people and `diff` can read."""

import json
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, islice
from typing import Any

from mufasa_torch.campaign.limits import MAX_SAVED_BYTES, check_limit
from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.storage import describe, saved_runs

_JSON = json.JSONEncoder(allow_nan=False)


class Encoder:
    """Keeps the text of what cannot change, so that a checkpoint costs little but its bytes."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._ledger = planner, planner.ledger
        self._lines: dict[Run, bytes] = {}

    def encode(self) -> bytes:
        runs, retracted = self._ledger.runs, self._ledger.retracted
        self._update_lines((*runs, *retracted))
        content = describe(self._planner).model_dump()
        content["sources"] = {name: _lean(each) for name, each in content["sources"].items()}
        texts = {key: [_text(value)] for key, value in content.items()}
        texts |= {"runs": self._list(runs), "retracted": self._list(retracted)}
        texts["candidates"] = [self._candidates]
        # In parts until the end, since each copy of a large file takes time.
        entries = ([b",\n  ", _text(key), b": ", *text] for key, text in texts.items())
        whole = b"".join([b"{\n  ", *islice(chain(*entries), 1, None), b"\n}\n"])
        check_limit(len(whole), MAX_SAVED_BYTES, "bytes in a saved campaign")
        return whole

    def _update_lines(self, runs: Sequence[Run]) -> None:
        new = [run for run in runs if run not in self._lines]
        for run, saved in zip(new, saved_runs(self._ledger, new), strict=True):
            self._lines[run] = _text(_lean(saved.model_dump()))
        if len(self._lines) > 2 * len(runs):
            self._lines = {run: self._lines[run] for run in runs}

    def _list(self, runs: Sequence[Run]) -> list[bytes]:
        lines = b",\n    ".join(map(self._lines.__getitem__, runs))
        return [b"[\n    ", lines, b"\n  ]"] if runs else [b"[]"]

    @cached_property
    def _candidates(self) -> bytes:
        return _text(self._ledger.pool.columns() if self._ledger.pool else None)


def _lean(fields: dict[str, Any]) -> dict[str, Any]:
    """Those of a source or a run, without the keys that most have no use for."""
    for key, unused in (("fidelity", {}), ("inputs", None), ("is_measured", False)):
        if fields.get(key) == unused:
            fields.pop(key, None)
    return fields


def _text(value: object) -> bytes:
    return _JSON.encode(value).encode("ascii")
