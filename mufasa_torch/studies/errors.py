"""The error that `mufasa run` shows as one line."""

from collections.abc import Collection, Iterable


class StudyError(ValueError):
    """A study cannot run as asked, for a reason that its user can mend."""


def require_known(kind: str, names: Iterable[str], choices: Collection[str]) -> None:
    """Raise an error that lists `choices`, for the first of `names` that is not among them."""
    for name in names:
        if name not in choices:
            raise StudyError(f"unknown {kind} {name!r}; choose from {', '.join(choices)}")
