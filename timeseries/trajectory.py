"""Trajectories: named quantities over time, which can be sampled anywhere."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from . import archive, curves, display, names
from .errors import ModelError
from .series import Series

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@archive.saved
@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """States, inputs and other named quantities from time zero to `final_time`.

    `derived` holds what can be sampled and plotted by name, but is shown only on request.
    `aliases` leads from other names, such as those of a flowsheet's ports, to those in use.
    """

    series: Mapping[str, Series]
    times: np.ndarray
    time_units: str = ""
    parameters: Mapping[str, float] = field(default_factory=dict)
    derived: Mapping[str, Series] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    phases = cast("Mapping[str, Phase]", MappingProxyType({}))  # only a solution has any

    @property
    def start_time(self) -> float:
        """Zero, except in a later phase."""
        return 0.0

    @property
    def final_time(self) -> float:
        """The end of the horizon."""
        return float(self.times[-1])

    @property
    def names(self) -> list[str]:
        """The names of all that varies in time."""
        return list(self.series)

    @property
    def remarks(self) -> tuple[str, ...]:
        """Sentences on what needs a second look, such as a table that was read past its end."""
        return tuple(remark for each in self.series.values() for remark in each.remarks)

    def sample(self, name: Any, times: ArrayLike | None = None) -> Any:
        """Values at a time or at many; by default at `self.times`.

        An indexed name gives a column per member. At a jump the value is the one that follows.
        """
        at = self._within(self.times if times is None else times)
        known = [*self.series, *self.parameters, *self.derived]
        columns = [self._values(found, at) for found in self.members(name, known)]
        values = columns[0] if len(columns) == 1 else np.stack(columns, axis=-1)
        return values if values.ndim else float(values)

    def to_frame(self, times: ArrayLike | None = None, *, derived: bool = False) -> pd.DataFrame:
        """A table with a `time` column and a column for each name, the `derived` ones if asked."""
        import pandas as pd

        at = np.atleast_1d(self._within(self.times if times is None else times))
        shown = [*self.series, *(self.derived if derived else ())]
        return pd.DataFrame({"time": at} | {name: self._values(name, at) for name in shown})

    def plot(self, *shown: Any) -> Figure:
        """Draw the named quantities, or all variables, with their bounds and the phases."""
        from .plots import plot_series

        known = {**self.series, **self.derived}
        return plot_series(self, [name for each in shown for name in self.members(each, known)])

    def save(self, path: str | PathLike) -> None:
        """Write a file that `ocp.load` reads back exactly."""
        archive.save(self, path)

    def members(self, target: Any, known: Collection[str]) -> list[str]:
        """The names in `known` that `target` stands for."""
        family = names.name_of(target).split(".")[0]
        absent = not self.derived and not any(name.startswith(family) for name in known)
        if absent and family in ("costate", "hamiltonian", "sensitivity"):
            raise ModelError(
                f"This result has no {family}, which only converged collocation gives. "
                "Solve with ocp.Collocation() or ocp.Hybrid()."
            )
        return names.members(target, known, "variable", self.aliases)

    def __repr__(self) -> str:
        end = f"{self.final_time:g} {self.time_units}".strip()
        return f"Trajectory of {names.listing(self.series)} from time {self.start_time:g} to {end}"

    def _rows(self) -> list[tuple[str, str]]:
        """What a report says, as names and texts."""
        end = f"{self.final_time:g} {self.time_units}".strip()
        last = [f"{name} = {self.sample(name, self.final_time):.6g}" for name in self.series]
        return [("final time", end), ("final values", names.listing(last))]

    def _report(self) -> list[tuple[str, str]]:
        return self._rows() + [("remark", remark) for remark in self.remarks]

    def __str__(self) -> str:
        return display.aligned(self._report())

    def _repr_html_(self) -> str:
        return display.table(self._report()) + display.picture(self.plot)

    def _values(self, name: str, at: np.ndarray) -> np.ndarray:
        if name in self.parameters:
            return np.full(at.shape, self.parameters[name])
        curve = (self.series.get(name) or self.derived[name]).curve
        # Rounding must not put a time on the wrong side of a jump.
        edge = curve.x[np.searchsorted(curve.x[:-1], at)]
        return curve(np.where(edge - at < curves.COINCIDENT * self.final_time, edge, at))

    def _within(self, times: ArrayLike) -> np.ndarray:
        at = np.asarray(times, dtype=float)
        slack = 1e-6 * self.final_time
        outside = ~((at >= self.start_time - slack) & (at <= self.final_time + slack))
        if outside.any():
            raise ModelError(
                f"Time {at[outside].flat[0]:g} is outside the trajectory. "
                f"Sample between {self.start_time:.8g} and {self.final_time:.8g}."
            )
        return np.clip(at, self.start_time, self.final_time)


@archive.saved
@dataclass(frozen=True, eq=False, repr=False)
class Phase(Trajectory):
    """One phase of a solution, from `start_time` to `final_time` on the clock of the whole."""

    @property
    def start_time(self) -> float:
        """When the phase begins."""
        return float(self.times[0])

    @property
    def duration(self) -> float:
        """How long it lasts."""
        return self.final_time - self.start_time

    def _rows(self) -> list[tuple[str, str]]:
        return [("start time", f"{self.start_time:g} {self.time_units}".strip()), *super()._rows()]
