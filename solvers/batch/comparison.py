"""The table that `compare` returns, and its figure."""

from typing import Any, ClassVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...timeseries import display, plots
from ...timeseries.report import Report
from ..problem.solution import Solution

_MOST_CONTROLS = 8


class Comparison(Report):
    """A DataFrame with a row for each method.

    `solutions` holds each method's runs, `typical` the one that its row describes, and
    `published` the values to compare with. `complete` is false after Ctrl-C.
    """

    _metadata: ClassVar = ["solutions", "typical", "published", "sign", "complete"]
    KEY = "method"
    SHOWN: ClassVar = {
        "objective": ".7g",
        "simulated": ".7g",
        "violation": ".1e",
        "spread": ".1e",
        "runs": "d",
        "evaluations": ".0f",
        "seconds": ".2f",
        "verified": "?",
    }
    OTHERS = ("best", "compile_seconds", "status", "message")

    @property
    def succeeded(self) -> bool:
        """Whether all runs were made, and some method's answer is verified."""
        return bool(self.complete and self["verified"].any())

    def summary(self) -> dict[str, Any]:
        """The rows and the published values, as plain numbers and text."""
        return {"methods": self.to_frame().to_dict("records"), "published": self.published}

    def plot(self) -> Figure:
        """Draw the median runs: their controls, and how the objective improved."""
        figure = plots.new_figure()
        first: Any = next(iter(self.typical.values()), None)
        controls = [n for n, s in first.series.items() if s.role == "control"] if first else []
        layout = [[name, name] for name in controls[:_MOST_CONTROLS]] + [[0, 1]]
        axes: dict[Any, Axes] = figure.subplot_mosaic(layout)
        figure.set_size_inches(9, 0.6 + 2.7 * len(layout))
        best = self.sign * min((self.sign * s.objective for s in self.typical.values()), default=0)
        styles: dict[str, dict[str, Any]] = {}
        for k, (label, solution) in enumerate(self.typical.items()):
            style = styles[label] = plots.style(k)
            for name, _ in layout[:-1]:
                plots.draw_named(axes[name], solution, name, **style)
                if k:
                    plots.mark_boundaries(axes[name], solution, **style)
            _draw_history(axes[0], axes[1], solution, style)
        for name, _ in layout[:-1]:
            plots.draw_bounds(axes[name], plots.bounds_of(first, name))
            plots.name_panel(axes[name], name, first.series[name])
            axes[name].set_xlabel(plots.label("time", first.time_units))
            axes[name].margins(x=0)
        for panel, across in ((axes[0], "evaluations"), (axes[1], "seconds")):
            _zoom(panel, best, self.sign, [s.objective for s in self.typical.values()])
            panel.set(xlabel=across, xscale="log")
            left, right = panel.get_xlim()
            panel.set_xlim(min(left, right / 101), right)  # less would crowd the ticks' labels
        axes[0].set_ylabel("best objective so far")
        for panel in axes.values():
            panel.grid(alpha=0.3)
        if controls:
            plots.mark_phases([axes[name] for name, _ in layout[:-1]], first)
        plots.figure_legend(figure, styles)
        return figure

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if (compiling := self["compile_seconds"].sum()) > 2:
            notes.append(f"Compiling took {compiling:.0f} s more.")
        if self.published:
            values = display.aligned([(k, f"{v:.7g}") for k, v in self.published.items()])
            return ["published", values] + [""] * bool(notes) + notes
        return notes


def _draw_history(by_count: Axes, by_time: Axes, solution: Solution, style: dict) -> None:
    report = solution.statistics
    end = report["evaluations"], report["seconds"] - report.get("compile_seconds", 0.0)
    # Collocation's earlier objectives are claims that no simulation has checked.
    history = report["history"] if "seed" in report else []
    steps = [(step["evaluations"], step["seconds"], step["objective"]) for step in history]
    counts, seconds, objectives = np.array([*steps, (*end, solution.objective)]).T
    for panel, across in ((by_count, counts), (by_time, seconds)):
        panel.step(across, objectives, where="post", marker="o", markevery=[-1], **style)


def _zoom(panel: Axes, best: float, sign: int, finals: list[float]) -> None:
    """Show the last part of the way, which a poor start would otherwise flatten."""
    low, high = panel.get_ylim()
    reach = max([0.05 * abs(best), *(3 * abs(final - best) for final in finals)])
    if 0 < reach < high - low:
        panel.set_ylim(sorted([best - sign * reach / 15, best + sign * reach]))  # type: ignore[arg-type]
