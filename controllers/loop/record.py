"""The record of a closed loop, and its figures of merit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ...timeseries import archive, bounds, curves
from ...timeseries.errors import ModelError, positive
from ...timeseries.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@archive.saved
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoopRun(Trajectory):
    """The plant's trajectory in a loop. Its `status` is "finished", "interrupted" or "failed".

    "setpoint.y", "measured.y" and "estimate.x" can be sampled and plotted too. `steps` holds
    columns with the `time`, `controller`, `seconds`, `status` and `failed` of each step.
    A `note` goes with the run into every report and figure. `missed` says by how much it broke a
    waypoint, a dwell time, or a batch's final constraint, budget or switch limit.
    """

    status: str
    steps: Mapping[str, np.ndarray]
    note: str = ""
    missed: Mapping[str, float] = field(default_factory=dict)

    @property
    def failures(self) -> int:
        """The number of steps whose inputs came from `on_failure`."""
        return int(self.steps["failed"].sum())

    @property
    def tracked(self) -> list[str]:
        """The names that have a set point, other than the controls'."""
        aimed = [name for name in self.series if f"setpoint.{name}" in self.derived]
        return [name for name in aimed if self.series[name].role != "control"]

    @property
    def chief(self) -> list[str]:
        """The names that have a set point, then the controls."""
        return self.tracked + [name for name, each in self.series.items() if each.role == "control"]

    def settling_time(self, name: Any, band: float | None = None) -> float:
        """From the last jump of the set point to the last entry into a band around it.

        The band is 2 % of the largest error unless given. NaN if the run ends outside it.
        """
        times, errors, _ = self._after_last_jump(name)
        band = self._band(name) if band is None else positive(band, "The band")
        outside = np.flatnonzero(np.abs(errors) > band)
        if outside.size and outside[-1] == len(times) - 1:
            return math.nan
        return float(times[outside[-1] + 1] - times[0]) if outside.size else 0.0

    def overshoot(self, name: Any) -> float:
        """How far a quantity passes its set point after that last jumped, in its own units."""
        errors = self._after_last_jump(name)[1]
        return float(max(0.0, *(-np.sign(errors[0]) * errors)))

    def violation(self, name: Any) -> float:
        """The most that a quantity is outside its limits, between the samples too.

        The name of a block that the run `missed` gives by how much.
        """
        if isinstance(name, str) and name in self.missed and name not in self.series:
            return self.missed[name]
        found = [0.0]
        for member in self.members(name, self.series):
            curve = self.series[member].curve
            values = curves.inside(curve, curve.x, curves.NODES)
            excess = bounds.excess(curve, self.series[member].bounds)
            found.append(excess if excess > 1e-9 * np.abs(values).max() else 0.0)
        return float(max(found))

    def summary(self) -> dict[str, Any]:
        """The figures of merit, as plain numbers and text."""
        seconds = self.steps["seconds"]
        tracked = self.tracked
        return {
            "status": self.status,
            **({"note": self.note} if self.note else {}),
            "final_time": self.final_time,
            "steps": len(seconds),
            "failures": self.failures,
            "step_seconds": {"median": float(np.median(seconds)), "largest": float(seconds.max())},
            "settling_time": {name: self.settling_time(name) for name in tracked},
            "overshoot": {name: self.overshoot(name) for name in tracked},
            "final_error": {name: float(self._after_last_jump(name)[1][-1]) for name in tracked},
            "violation": {name: v for name in self.series if (v := self.violation(name))}
            | dict(self.missed),
        }

    def plot(self, *shown: Any) -> "Figure":
        """Draw the named quantities, or the `chief` ones, with their set points and limits."""
        from ...timeseries.plots import label

        figure = super().plot(*(shown or (self.chief if self.tracked else ())))
        if self.note:
            figure.suptitle(label(self.note), fontsize="medium")
        return figure

    def _rows(self) -> list[tuple[str, str]]:
        report, unit = self.summary(), f" {self.time_units}".rstrip()
        times = [1e3 * value for value in report["step_seconds"].values()]
        rows = [
            ("status", f"{self.status} at time {self.final_time:g}{unit}"),
            ("steps", f"{report['steps']}, of which {self.failures} failed"),
            ("step time", "median {:.2f} ms, largest {:.0f} ms".format(*times)),
        ]
        for name, settling in report["settling_time"].items():
            within = f"within ±{self._band(name):.2g}"
            entry = f"{within} after {settling:g}{unit}"
            entry = f"not {within}" if math.isnan(settling) else entry
            sizes = (report[figure][name] for figure in ("overshoot", "final_error"))
            rows.append((name, entry + ", overshoot {:.3g}, final error {:.3g}".format(*sizes)))
        broken = sorted(report["violation"].items(), key=lambda pair: -pair[1])[:5]
        rows.append(("violation", ", ".join(f"'{n}' by {v:.3g}" for n, v in broken) or "none"))
        return rows + [("note", self.note)] * bool(self.note)

    def _band(self, name: Any) -> float:
        _, errors, aims = self._after_last_jump(name)
        return 0.02 * float(max(np.abs(errors).max(), np.ptp(aims)))

    def _after_last_jump(self, target: Any) -> tuple[np.ndarray, ...]:
        """The rows' times since the set point last jumped, with the errors and the set points."""
        name, *others = self.members(target, self.series)
        if others or f"setpoint.{name}" not in self.derived:
            raise ModelError(f"'{name}' has no set point of its own. Name one tracked quantity.")
        aims = self.sample(f"setpoint.{name}")
        changes = np.abs(np.diff(aims, prepend=aims[0], append=aims[-1]))
        jumps = np.flatnonzero(changes[1:-1] > 3 * np.maximum(changes[:-2], changes[2:]))
        # The last row has no step, so a set point that moves is out of date there.
        moving = len(aims) > 3 and changes[-3] > 0 and changes[-4] > 0
        rows = slice(jumps[-1] + 1 if jumps.size else 0, -1 if moving else None)
        return self.times[rows], (self.sample(name) - aims)[rows], aims[rows]
