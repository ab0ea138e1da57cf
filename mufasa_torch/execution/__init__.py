"""Running a campaign's sources: functions, commands, and the loop that keeps workers busy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mufasa_torch.execution.command import Command
    from mufasa_torch.execution.evaluation import current_run

__all__ = ["Command", "current_run"]


def __getattr__(name: str) -> Any:
    # Each run's keeper imports this package, and should not wait for what it does not use.
    if name in __all__:
        module = "command" if name == "Command" else "evaluation"
        return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
