"""Living with other threads.

One at a time works in Pyomo, CasADi and IPOPT, none of which is safe to share, and it hides what
those print without hiding what the other threads print.
"""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, TextIO

exclusive = threading.RLock()

_routing = threading.Lock()
# Kept after use: another thread may be within `print`, which holds no reference to its stream.
_routers: dict[str, "_Router"] = {}


@contextmanager
def shared() -> Iterator[None]:
    """Let other threads work while this one, which holds `exclusive`, runs machine code."""
    try:
        exclusive.release()
        yield
    finally:
        exclusive.acquire()


@contextmanager
def diverted(name: Literal["stdout", "stderr"], target: TextIO | None = None) -> Iterator[None]:
    """Send what this thread writes to `sys.stdout` or `sys.stderr` to `target`, or nowhere.

    Unlike under `contextlib.redirect_stdout`, other threads go on writing where they did.
    """
    thread = threading.get_ident()
    with _routing:
        stream, router = getattr(sys, name), _routers.get(name)
        if router is None or (stream is not router and stream is not router.stream):
            router = _routers[name] = _Router(stream)
        router.targets.setdefault(thread, []).append(target)
        setattr(sys, name, router)
    try:
        yield
    finally:
        with _routing:
            router.targets[thread].pop()
            if not router.targets[thread]:
                del router.targets[thread]
            if not router.targets and getattr(sys, name) is router:
                setattr(sys, name, router.stream)


class _Router:
    """Stands in for a standard stream. A thread writes to its last target, or else the stream."""

    def __init__(self, stream: TextIO | None) -> None:
        self.stream = stream
        self.targets: dict[int, list[TextIO | None]] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        self._pass_on("write", text)
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def flush(self) -> None:
        self._pass_on("flush")

    def _pass_on(self, method: str, *arguments: str) -> None:
        targets = self.targets.get(threading.get_ident()) or [self.stream]
        # Set aside meanwhile, since a target may itself write to the standard stream.
        target = targets.pop()
        try:
            if target is not None:
                getattr(target, method)(*arguments)
        finally:
            targets.append(target)
