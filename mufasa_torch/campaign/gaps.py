"""Why a run has no value of an outcome, and the words and columns by which a table says so.

Only a failure tells the search where to keep out. A value that is pending will come, and one that
was not measured says nothing at all.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, MutableSequence, Sequence
from functools import lru_cache
from typing import Any, Final, Literal, NamedTuple

from mufasa_torch.io.names import is_id, match_names
from mufasa_torch.io.rows import as_text
from mufasa_torch.io.text import fold, quote
from mufasa_torch.io.words import says_failure

Gap = Literal["failed", "pending", "not measured"]
Status = Literal["pending", "done", "failed"]
Values = tuple[float | None, ...]
Gaps = tuple[Gap | None, ...]
Columns = Mapping[str, Sequence[Any]]

FAILED: Final = "failed"
PENDING: Final = "pending"
NOT_MEASURED: Final = "not measured"

_PENDING_WORDS = (
    *(PENDING, "running", "queued", "waiting", "awaiting", "submitted", "scheduled", "planned"),
    *("tbd", "t.b.d.", "tba", "tbc", "todo", "to do", "in progress", "in-progress", "in_progress"),
    *("ongoing", "started", "under way", "underway", "not yet", "wip"),
)
_UNMEASURED_WORDS = (NOT_MEASURED, "not_measured", "unmeasured", "n.m.", "not tested", "skipped")
WORDS: Final[dict[str, Gap]] = {
    FAILED: FAILED,
    **dict.fromkeys(_PENDING_WORDS, PENDING),
    **dict.fromkeys(_UNMEASURED_WORDS, NOT_MEASURED),
}

_YES = ("true", "yes", "y", "1", "x", "✓", "✔", "ja", "oui", "wahr", "vrai")
_NO = ("false", "no", "n", "0", "nein", "non", "falsch", "faux")
_FINE = re.compile(r"ok(ay)?|done|completed?|finished|succe\w+|pass(ed)?|good|valid|converged|-?")
_STATUS_HEADINGS = ("status", "run status", "job status", "state")
_GOOD_HEADING = re.compile(
    r"(is.?)?(converged|convergence|success\w*|valid|ok|usable|include|use)\W*"
)
_BAD_HEADING = re.compile(
    r"((is|has|run).?)?(fail\w*|crash\w*|error|abort\w*|diverged|invalid|exclud\w*|ignored?|outlier"
    r"|discard\w*|reject\w*|(exit|return|error).?code)\W*"
)
_BAD_NOTE = re.compile(r"run (failed|crashed|aborted)|not converge|placeholder")


class Doubt(NamedTuple):
    """What is doubtful in the row at a position, and any key of `[columns]` that settles it."""

    at: int
    heading: str
    cause: str
    key: str


def settle(cells: Sequence[Any]) -> tuple[Status, Values, Gaps]:
    """What a told row makes of its run, from a number, a `Gap` or a blank for each outcome.

    A blank (None or NaN) beside other cells was not measured. A row of blanks has failed.
    """
    values = tuple(y if isinstance(y, float) and math.isfinite(y) else None for y in cells)
    stated = [FAILED if y in (math.inf, -math.inf) else y for y in cells]
    words = {word for word in stated if isinstance(word, str)}
    if set(values) == {None} and NOT_MEASURED not in words and len(words) < 2:
        return PENDING if PENDING in words else FAILED, (), ()
    gaps = (word if isinstance(word, str) else NOT_MEASURED for word in stated)
    return (
        "done",
        values,
        tuple(WORDS[g] if y is None else None for g, y in zip(gaps, values, strict=True)),
    )


def status_column(outcome: str) -> str:
    """The column that says why an outcome has no value, where an empty cell would not."""
    return f"{outcome} status"


def find_marks(headings: Collection[str], stated: Mapping[str, str | None]) -> dict[str, str]:
    """The headings of the columns "failed" and "status", where a table has them."""
    texts, found = list(headings), {}
    for key, usual in (("failed", ("failed",)), ("status", _STATUS_HEADINGS)):
        names = [name for name in ([stated[key]] if key in stated else usual) if name]
        matches = match_names(texts, names)
        if own := [texts[matches.index(name)] for name in names if name in matches]:
            found[key] = own[0]
    return found


def marked_rows(others: Columns, marks: Mapping[str, str]) -> dict[int, tuple[Gap, str]]:
    """The gap, and the heading that states it, for each row that one of the `marks` marks."""
    return {
        at: (gap, heading)
        for key, heading in sorted(marks.items(), reverse=True)  # "failed" has the last word.
        for at, word in _words(others[heading])
        if (gap := _gap_of(word, key))
    }


def heed(
    results: Mapping[str, MutableSequence[Any]],
    others: Columns,
    marks: Mapping[str, str],
    marked: Mapping[int, tuple[Gap, str]],
) -> list[Doubt]:
    """Put the gaps that a table's other columns state into its results, and list the doubts.

    Args:
        results: The cells of each outcome.
        others: The other columns, by heading.
        marks: From `find_marks`.
        marked: From `marked_rows`.
    """
    doubts = []
    for name, cells in results.items():
        for at, word in _words(others.get(status_column(name), ())):
            cells[at] = WORDS.get(word, cells[at])
    for at, (gap, heading) in marked.items():
        lacking = [cells for cells in results.values() if not is_value(cells[at])]
        # A run that is under way may have some of its results already.
        changed = lacking if lacking and gap != FAILED else list(results.values())
        if heading != marks.get("failed") and any(is_value(cells[at]) for cells in changed):
            cause = f"the run counts as {gap}, and its result as a placeholder"
            doubts.append(Doubt(at, heading, cause, "status"))
        for cells in changed:
            cells[at] = cells[at] if isinstance(cells[at], str) and gap != FAILED else gap
    for heading, column in others.items():
        if is_id(heading):
            continue
        key = next((key for key in marks if marks[key] == heading), "")
        spelled = {cell for cell in set(column) if _is_suspect(cell, heading, key)}
        rows = (at for at, cell in enumerate(column) if cell in spelled) if spelled else ()
        used = (at for at in rows if all(is_value(cells[at]) for cells in results.values()))
        if (first := next(used, None)) is not None:
            cause = f"{quote(as_text(column[first]))} may mark a failed run, but the result is used"
            doubts.append(Doubt(first, heading, cause, "" if key else "failed"))
    return doubts


@lru_cache(maxsize=256)
def _gap_of(word: str, key: str) -> Gap | None:
    is_failure = says_failure(word) or word.startswith(("cancel", "fail"))
    return FAILED if is_failure or (key == "failed" and word in _YES) else WORDS.get(word)


def _is_suspect(cell: Any, heading: str, key: str) -> bool:
    """Whether a cell that marks no gap may be meant to. `key` is that of its column, if any."""
    word = "" if cell is None else str(cell).lower().removesuffix(".0")
    # A `state` is more often that of the specimen than that of the run.
    if key and heading.lower() != "state":
        return not (
            _FINE.fullmatch(word) or _gap_of(word, key) or (key == "failed" and word in _NO)
        )
    return word in _bad_words(heading) or bool(_BAD_NOTE.search(word))


@lru_cache(maxsize=256)
def _bad_words(heading: str) -> set[str]:
    anywhere = {"fail", "failed", "crash", "crashed", "diverged", "aborted"}
    if says_success(heading):
        return {*anywhere, *_NO}
    if _BAD_HEADING.fullmatch(fold(heading)):
        return {
            *anywhere,
            *_YES,
            *(str(code) for code in range(-255, 256) if code and "code" in fold(heading)),
        }
    return anywhere


def says_success(heading: str) -> bool:
    """Whether "yes" under a heading marks a run that went well."""
    return bool(_GOOD_HEADING.fullmatch(fold(heading)))


def is_value(cell: Any) -> bool:
    return isinstance(cell, float) and math.isfinite(cell)


def _words(cells: Sequence[Any]) -> Iterator[tuple[int, str]]:
    """The filled cells of a column in lower case, by position."""
    words = {cell: fold(as_text(cell)) for cell in set(cells) if cell is not None}
    return ((at, word) for at, cell in enumerate(cells) if (word := words.get(cell)))
