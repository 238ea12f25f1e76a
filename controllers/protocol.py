"""What a loop may ask of a controller, and how a user's own object comes to answer it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..estimators.state.base import Part
from ..solvers.problem.ocp import ContinuousOcp
from ..timeseries.bounds import Bounds


class Duty(NamedTuple):
    """A problem whose points and dwell times a controller is to keep from `start` to `stop`.

    If it has an `end`, so are its final constraints, its budgets and its switch limits.
    """

    problem: ContinuousOcp
    start: float
    end: float | None
    stop: float = math.inf


class Applied(dict[str, float]):
    """The inputs in force. `since` holds the time of the last change, of those that had one."""

    since: Mapping[str, float] = {}


class Controller(Part):
    """The protocol of a controller. Only `dt` and `step` have no default."""

    ramps = False  # whether the inputs are to be reached along a line, by the end of the sample
    end: float | None = None  # the time at which its last sample ends, even if that cuts it short
    steps: Any = ()  # a `Step` for each of the last steps

    def step(self, t: float, values: Mapping[Any, float]) -> dict[str, float]:
        """The inputs for the sample that starts at time `t`, from measured or estimated values."""
        raise NotImplementedError

    def take_over(self, applied: Mapping[str, float]) -> None:
        """Continue from inputs that another controller gave."""

    @property
    def duties(self) -> Sequence[Duty]:
        """What the controller has asked of the run as a whole, for a loop to judge."""
        return ()

    def setpoints(self, t: float) -> dict[str, float]:
        """What the controller aims at, by name, for a loop to plot and judge."""
        return {}

    @property
    def limits(self) -> dict[str, Bounds]:
        """The bounds that the controller keeps, by name, for a loop to plot and judge."""
        return {}


class _Completed:
    def __init__(self, given: Any, defaults: Part) -> None:
        self._given, self._defaults = given, defaults

    def __getattr__(self, name: str) -> Any:
        return getattr(self._given if hasattr(self._given, name) else self._defaults, name)


def completed(given: Any, protocol: type[Part] = Controller) -> Any:
    """An object that need not derive from a protocol, with the defaults for what it lacks."""
    return given if isinstance(given, protocol) else _Completed(given, protocol())
