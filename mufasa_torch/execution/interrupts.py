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


def _before_fork() -> None:
    _forking.mask = None
    if isinstance(signal.getsignal(signal.SIGTERM), Interrupts):
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


def _after_fork() -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _after_fork_in_child() -> None:
    _restore_defaults()
    _after_fork()


# A process pool forks its workers during a run, and relies on SIGTERM to end them. So they must
# not keep our handler, and one that comes before they have dropped it must be held back.
_forking = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child
    )
