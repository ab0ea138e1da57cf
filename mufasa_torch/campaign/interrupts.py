"""Ctrl-C and SIGTERM as a KeyboardInterrupt, raised only where the record can bear one."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Interrupts:
    """A context in which a signal waits for the next `allowed` block. A second one does not wait.

    A handler that the program has set itself stays in place. Off the main thread, which alone
    receives signals, this does nothing.
    """

    def __init__(self) -> None:
        self._allowed = False
        self._waiting: str | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number, default in _DEFAULTS.items():
                if signal.getsignal(number) is default:
                    signal.signal(number, self)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if any(signal.getsignal(number) is self for number in _DEFAULTS):
            _restore_defaults()
        if kind is None:
            self.raise_waiting()

    def __call__(self, number: int, _frame: object) -> None:
        urgent = self._allowed or self._waiting
        self._waiting = signal.Signals(number).name
        if urgent:
            self.raise_waiting()

    def raise_waiting(self) -> None:
        name, self._waiting = self._waiting, None
        if name:
            raise KeyboardInterrupt(name)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        try:
            self._allowed = True
            self.raise_waiting()
            yield
        finally:
            self._allowed = False


def _restore_defaults() -> None:
    for number, default in _DEFAULTS.items():
        if isinstance(signal.getsignal(number), Interrupts):
            signal.signal(number, default)


if hasattr(os, "register_at_fork"):
    # A process pool forks its workers during a run, and relies on SIGTERM to end them.
    os.register_at_fork(after_in_child=_restore_defaults)
