"""The recent past of a process's inputs, which its delays still need."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from .signals import values_at


@dataclass(frozen=True, eq=False)
class InputHistory:
    """Inputs since the time `start`, as far back as `memory`.

    For each input, `lines` has a row each for its pieces' slopes, first values and first times.
    """

    start: float
    memory: float
    lines: Mapping[str, np.ndarray] = field(default_factory=dict)

    def record(
        self, name: str, time: float, before: float, value: float, ramp: float
    ) -> "InputHistory":
        """With an input that goes from `before` to `value` in the time `ramp`, and stays there.

        It replaces what was recorded from `time` on.
        """
        lines = self.lines.get(name, np.empty((3, 0)))
        first = max(np.searchsorted(lines[2], time - self.memory) - 1, 0)
        kept = lines[:, first : np.searchsorted(lines[2], time - 1e-9 * ramp)]
        new = [((value - before) / ramp, before, time)] if ramp else []
        lines = np.column_stack([kept, *new, (0.0, value, time + ramp)])
        return replace(self, lines={**self.lines, name: lines})

    def curve(self, name: str, since: float, until: float) -> PPoly:
        """A recorded input over a time, at least."""
        lines = self.lines[name]
        lines = lines[:, max(np.searchsorted(lines[2], since, "right") - 1, 0) :]
        beyond = max(lines[2, -1], until) + abs(until) + 1
        return PPoly.construct_fast(lines[:2].copy(), np.append(lines[2], beyond))

    def delayed(self, delay: Any, times: np.ndarray, own: Callable) -> np.ndarray:
        """A delayed input: its history, then its source as recorded, or else as `own(times)`."""
        earlier = times - delay.delay
        found = np.array(own(seen := np.maximum(earlier, self.start)), dtype=float)
        if delay.source in self.lines:
            recorded = self.curve(delay.source, seen.min(), seen.max())
            found = np.where(seen >= recorded.x[0], recorded(seen), found)
        if delay.value is not None and (early := earlier < self.start).any():
            found[early] = values_at(delay.value, times[early] - self.start)
        return found
