"""What people and programs write where a table has no number."""

import re

from mufasa_torch.io.text import fold

_BLANK = re.compile(
    r"""
    [-\u2010-\u2015\u2212]+ | \?+ | \#n/a
    | <?n[./]?[ad]\.?>? | none | null | nil | missing | no\ (?:result|data|value)
    """,
    re.VERBOSE,
)
_FAILURE = re.compile(
    r"""
    \#[¡¿]?[^\W\d_][\w/]*[!?]? | err:\d+        # a spreadsheet's error, in any language
    | \*{3,} | [+-]?1\.\#[a-z]+\d* | [+-]?nan\(\w*\)  # Fortran's overflow, and C's NaN on Windows
    | err(?:or)? | fail(?:ure|ed)? | crash(?:ed)? | abort(?:ed)? | killed | diverged | invalid
    | timed?[ -]?out | (?:not|did\ not)\ converged?
    """,
    re.VERBOSE,
)
_SUMMARY = re.compile(
    r"""
    (?: (?:.+\ |sub-?)?total[es]? | sum | mean | average | avg | median | count
      | min(?:imum)? | max(?:imum)? | std | sd | st(?:d|andard)?\.?\ ?dev(?:iation)?
      | summe | gesamt | mittelwert | somme | moyenne | suma | promedio | totaal | σ | 合計 | 合计
    ) \.? (?:\ ?\(.*\))? \ ?:?
    """,
    re.VERBOSE,
)


def says_no_value(text: str) -> bool:
    """Whether a cell says that there is no value, as `#DIV/0!`, `n/a` and a dash do."""
    return bool(_BLANK.fullmatch(fold(text))) or says_failure(text)


def says_failure(text: str) -> bool:
    """Whether a cell says that something went wrong, as `#DIV/0!` does and `n/a` does not."""
    return bool(_FAILURE.fullmatch(fold(text))) and not _BLANK.fullmatch(fold(text))


def names_a_summary(text: str) -> bool:
    """Whether a cell is the label of a row of totals, means or the like."""
    return bool(_SUMMARY.fullmatch(fold(text)))
