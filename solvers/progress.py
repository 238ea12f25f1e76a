"""How long work is going: a line on standard error if that is a terminal, and a deadline."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any


class _Line:
    def __init__(self, delay: float, stack: ExitStack) -> None:
        self.due, self.stack, self.stream = time.monotonic() + delay, stack, sys.stderr
        self.status: Any = None

    def show(self, text: str, slow: bool) -> None:
        if time.monotonic() < self.due and not slow:
            return
        from rich.console import Console
        from rich.text import Text

        if self.status is None:
            self.status = self.stack.enter_context(Console(file=self.stream).status(Text(text)))
        self.due = 0.0
        self.status.update(Text(text))


_line: ContextVar[_Line | None] = ContextVar("progress", default=None)
_prefix: ContextVar[str | None] = ContextVar("prefix", default="")
# Whether a sweep's case is running. Ctrl-C must then stop the sweep, and not one solve alone.
sweeping = ContextVar("sweeping", default=False)
_due = ContextVar("deadline", default=math.inf)
# The share of a time limit after which a method stops improving its answer, so as to check it.
WORKING = 0.8


@contextmanager
def showing(delay: float = 1.0) -> Iterator[None]:
    """Show what `report` says, once the work has lasted `delay` seconds."""
    with ExitStack() as stack:
        if _line.get() is None and sys.stderr is not None and sys.stderr.isatty():
            stack.callback(_line.reset, _line.set(_Line(delay, stack)))
        yield


@contextmanager
def within(part: str | None) -> Iterator[None]:
    """Put the name of a part of the work before what `report` says."""
    before = _prefix.get()
    token = _prefix.set(None if part is None or before is None else f"{before}{part}. ")
    try:
        report("")
        yield
    finally:
        _prefix.reset(token)


def hidden() -> AbstractContextManager:
    """Show nothing, as a worker that shares the terminal with others must."""
    return within(None)


def report(text: str, slow: bool = False) -> None:
    """Say what is being done. If it is known to be `slow`, say so without delay."""
    line, prefix = _line.get(), _prefix.get()
    if line and prefix is not None:
        line.show(prefix + text, slow)


class OutOfTimeError(Exception):
    """The deadline has passed. Whoever set it catches this, so it is no `OcpError`."""


@contextmanager
def deadline(due: float | None) -> Iterator[None]:
    """Have `check_time` raise from `due` on, by `time.perf_counter`. An earlier deadline stands."""
    token = _due.set(min(_due.get(), math.inf if due is None else due))
    try:
        yield
    finally:
        _due.reset(token)


def time_left() -> float:
    """The seconds until the deadline, which are infinite if there is none."""
    due = _due.get()
    return due if due == math.inf else due - time.perf_counter()


def check_time() -> None:
    """Raise `OutOfTimeError` if the deadline has passed."""
    if time_left() <= 0:
        raise OutOfTimeError
