"""The result of a fit."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solvers.simulation.runs import to_trajectory
from ...timeseries import archive, curves, display
from ...timeseries.trajectory import Trajectory
from .experiment import Experiment
from .remarks import doubts, notes
from .uncertainty import Spread

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@archive.saved
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """`values`, standard `errors` and 95 % `intervals` by name, and their `correlation`.

    `unidentifiable` lists the groups that the data cannot tell apart. For each experiment,
    `runs` holds the fitted trajectory and `data` the measurements. `rms` is by measured name.
    `doubts` are reasons not to trust the result, which `fit` gives as warnings too.
    """

    values: Mapping[str, float]
    errors: Mapping[str, float]
    intervals: Mapping[str, tuple[float, float]]
    correlation: pd.DataFrame
    unidentifiable: list[list[str]]
    rms: Mapping[str, float]
    runs: list[Trajectory]
    data: list[pd.DataFrame]
    sources: list[str]
    notes: list[str]
    doubts: list[str]
    status: str
    evaluations: int

    @property
    def identifiable(self) -> bool:
        """Whether the data determine every unknown."""
        return not self.unidentifiable

    @property
    def parameters(self) -> dict[str, float]:
        """The values without the initial states, as `simulate` takes them."""
        return {n: value for n, value in self.values.items() if n in self.runs[0].parameters}

    def to_frame(self) -> pd.DataFrame:
        """The fitted trajectory at each row of the data, with "measured.y" and the `experiment`."""
        import pandas as pd

        frames = []
        for k, (run, data) in enumerate(zip(self.runs, self.data, strict=True), 1):
            measured = {f"measured.{name}": data[name] for name in self.rms}
            frames.append(run.to_frame(data["time"]).assign(**measured, experiment=k))
        return pd.concat(frames, ignore_index=True)

    def summary(self) -> dict[str, Any]:
        """The result without its trajectories, as plain numbers and text."""
        plain = ["status", "values", "errors", "intervals", "unidentifiable", "rms"]
        plain += ["notes", "doubts"]
        more = {"identifiable": self.identifiable, "correlation": self.correlation.to_dict()}
        return {name: getattr(self, name) for name in plain} | more

    def plot(self) -> Figure:
        """For each measured quantity, draw the data with the fit, and the residuals beside them."""
        from ...timeseries import plots

        size = 10, 1 + 2.4 * len(self.rms)
        figure = plots.new_figure(size)
        axes = figure.subplots(len(self.rms), 2, sharex=True, squeeze=False)
        for name, (left, right) in zip(self.rms, axes, strict=True):
            for k, (run, data) in enumerate(zip(self.runs, self.data, strict=True)):
                dots: dict[str, Any] = {"color": f"C{k}", "alpha": 0.6}
                dots["markersize"] = 3 if len(data) > 100 else 9
                left.plot(data["time"], data[name], ".", **dots)
                source = plots.label(self.sources[k])
                plots.draw(left, run.series[name], color=f"C{k}", label=source)
                right.plot(data["time"], data[name] - run.sample(name, data["time"]), ".", **dots)
            plots.name_panel(left, name, self.runs[0].series[name])
            right.set_ylabel(plots.label("measured - fitted", self.runs[0].series[name].units))
            right.axhline(0, color="0.4", linewidth=1)
        for panel in axes.flat:
            panel.grid(alpha=0.3)
        for panel in axes[-1]:
            panel.set_xlabel(plots.label("time", self.runs[0].time_units))
        plots.legend(axes[0, 0])
        return figure

    def save(self, path: str | PathLike) -> None:
        """Write a file that `ocp.load` reads back."""
        archive.save(self, path)

    def _rows(self) -> list[tuple[str, str, str]]:
        rows = [("name", "value", "95 % interval")]
        for name, value in self.values.items():
            told = np.isfinite(self.errors[name])
            within = "{:.6g} to {:.6g}".format(*self.intervals[name])
            rows.append((name, f"{value:.6g}", within if told else "not identifiable"))
        return rows

    def _notes(self) -> str:
        errors = [f"rms error of {name}: {value:.3g}" for name, value in self.rms.items()]
        return "\n".join([*errors, *self.notes, *self.doubts])

    def _repr_html_(self) -> str:
        notes = f"<pre>{html.escape(self._notes())}</pre>"
        return display.table(self._rows(), header=True) + notes + display.picture(self.plot)

    def __repr__(self) -> str:
        rows = self._rows()
        first, second = (max(len(row[k]) for row in rows) for k in (0, 1))
        lines = [f"{name:<{first}}  {value:>{second}}  {within}" for name, value, within in rows]
        return "\n".join([*lines, "", self._notes()])


def make_fit(
    runs: list[Experiment],
    values: dict[str, float],
    bounds: np.ndarray,
    spread: Spread,
    converged: bool,
    evaluations: int,
) -> Fit:
    """The result, from experiments that were last simulated at the `values`."""
    import pandas as pd

    unknown = list(values)
    found = np.array([*values.values()])
    measured = runs[0].simulator.measured
    ends = (found + np.outer([-1, 1], spread.half_widths())).clip(*bounds)
    data = [pd.DataFrame(run.values, columns=measured).assign(time=run.times) for run in runs]
    trajectories = []
    for run in runs:
        assert run.run is not None
        trajectories.append(to_trajectory(run.dynamics, run.run, curves.merge(run.times, run.end)))
    errors = np.vstack([run.errors for run in runs])
    groups = [[unknown[k] for k in group] for group in spread.groups]
    return Fit(
        values=values,
        errors=dict(zip(unknown, spread.errors.tolist(), strict=True)),
        intervals=dict(zip(unknown, map(tuple, ends.T.tolist()), strict=True)),
        correlation=pd.DataFrame(spread.correlation, unknown, unknown),
        unidentifiable=groups,
        rms=dict(zip(measured, np.sqrt(np.nanmean(errors**2, axis=0)).tolist(), strict=True)),
        runs=trajectories,
        data=data,
        sources=[run.source for run in runs],
        notes=notes(runs, values, bounds, spread)
        + [r for run in trajectories for r in run.remarks],
        doubts=doubts(runs, groups),
        status="optimal" if converged else "iteration_limit",
        evaluations=evaluations,
    )
