"""Controllers that take turns, one for each phase of a run."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ..timeseries.errors import ModelError
from .protocol import Applied, Duty, completed


class Switch:
    """Runs `first` until a condition `when(t, values)` holds, and `then` from that step on.

    The new controller takes over from the inputs in force. `then` may be a `Switch` itself.
    """

    def __init__(self, first: Any, when: Callable[[float, Mapping], bool], then: Any) -> None:
        if not callable(when):
            raise ModelError("A Switch needs a condition. Write when=lambda t, values: ....")
        if (completed(first).dt or 0) != completed(then).dt:
            raise ModelError("The controllers of a Switch differ in dt. Give both the same.")
        self.first, self.when, self.then, self.dt = first, when, then, first.dt
        self.reset()

    def reset(self) -> None:
        """Go back to the first controller. `switched_at` is then None."""
        self.switched_at: float | None = None
        self._applied = Applied()
        for controller in (self.first, self.then):
            completed(controller).reset()

    @property
    def active(self) -> Any:
        """The controller in charge."""
        return self.first if self.switched_at is None else self.then

    def step(self, t: float, values: Mapping) -> dict[str, float]:
        """The inputs of the controller in charge."""
        if self.switched_at is None and self.when(t, values):
            self.switched_at = t
            self.take_over(self._applied)
        before, self._applied = self._applied, Applied(self.active.step(t, values))
        # Without an input before it, a first one may have been a change too.
        changed = {name: t for name, value in self._applied.items() if before.get(name) != value}
        self._applied.since = {**before.since, **changed}
        return dict(self._applied)

    @property
    def duties(self) -> list[Duty]:
        """Those of both controllers. The first's stop when it hands over."""
        first, then = (list(completed(each).duties) for each in (self.first, self.then))
        over = math.inf if self.switched_at is None else self.switched_at
        return [duty._replace(stop=min(duty.stop, over)) for duty in first] + then

    def connect(self, inputs: Mapping, bounds: Mapping) -> None:
        """Tell both controllers of a plant's controls."""
        for controller in (self.first, self.then):
            completed(controller).connect(inputs, bounds)

    def take_over(self, applied: Mapping[str, float]) -> None:
        """Continue from inputs that another controller gave."""
        self._applied = applied if isinstance(applied, Applied) else Applied(applied)
        completed(self.active).take_over(applied)

    def __getattr__(self, name: str) -> Any:
        if name in ("ramps", "end", "steps", "setpoints", "limits"):
            return getattr(completed(self.active), name)
        raise AttributeError(name)
