"""The table that `compare_controllers` returns, and its figure."""

from typing import Any, ClassVar

from matplotlib.figure import Figure

from ...timeseries import plots
from ...timeseries.errors import ModelError
from ...timeseries.report import Report


class LoopComparison(Report):
    """A DataFrame with a row for each controller. `runs` holds each one's run."""

    _metadata: ClassVar = ["runs"]
    KEY = "controller"
    SHOWN: ClassVar = {
        "cost": ".6g",
        "violation": ".3g",
        "failures": ".0f",
        "median_step": ".2g",
        "largest_step": ".2g",
        "status": "s",
    }
    OTHERS = ("violated", "message")

    @property
    def succeeded(self) -> bool:
        """Whether every loop ran to its end."""
        return bool((self["status"] == "finished").all())

    def summary(self) -> dict[str, Any]:
        """The rows, as plain numbers and text."""
        return {"controllers": self.to_frame().to_dict("records")}

    def plot(self, *shown: Any) -> Figure:
        """Overlay the named quantities; by default those with a set point, then the inputs."""
        if not self.runs:
            raise ModelError("No loop got anywhere, so there is nothing to draw. See `message`.")
        first = next(iter(self.runs.values()))
        names = [name for target in shown for name in first.members(target, first.series)]
        names = names or list(dict.fromkeys(n for run in self.runs.values() for n in run.chief))
        figure, axes = plots.panels(len(names), plots.label("time", first.time_units))
        styles = {label: plots.style(k) for k, label in enumerate(self.runs)}
        for panel, name in zip(axes, names, strict=True):
            for label, run in self.runs.items():
                plots.draw(panel, run.series[name], **styles[label])
            if name in first.tracked:
                plots.draw(panel, first.derived[f"setpoint.{name}"], **plots.SET_POINT)
            bounds = {bound for run in self.runs.values() for bound in run.series[name].bounds}
            plots.draw_bounds(panel, bounds)
            plots.name_panel(panel, name, first.series[name])
        aim = {"set point": plots.SET_POINT} if first.tracked else {}
        plots.figure_legend(figure, styles | aim)
        return figure

    def _notes(self) -> list[str]:
        return [*super()._notes(), "Step times are in seconds. The first step of MPC compiles."]
