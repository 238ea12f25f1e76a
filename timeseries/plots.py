"""Figures of trajectories."""

import math
import re
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PPoly

from . import curves
from .bounds import envelope
from .series import Series

_COLOURS = {"state": "C0", "algebraic": "C2", "control": "C1", "disturbance": "C4", "delay": "C5"}
SET_POINT: dict[str, Any] = {"color": "k", "linestyle": ":", "linewidth": 1.2}
_BOUND: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1}
# IDAES reports in base units.
_DERIVED_UNITS = {"kg*m**2/s**3": "W", "kg*m**2/s**2": "J", "kg/m/s**2": "Pa"}
_MOST_IN_LEGEND = 8
# Among more panels than this, constants are left out.
_MANY = 12
_LONG = 16


class _ShownOnce(Figure):
    def _repr_html_(self) -> str | None:
        # A notebook shows a cell's value, and then every figure that pyplot still holds.
        if "inline" in plt.get_backend():
            plt.close(self)
        return super()._repr_html_()


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """A figure of pyplot's, in inches, that a notebook shows once even as a cell's value."""
    return plt.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)


def plot_series(known: dict[str, Series], chosen: list[str], time_units: str) -> Figure:
    """A panel for each `chosen` name, or each variable. An indexed one's members share theirs."""
    groups = _grouped(known, chosen or [name for name in known if known[name].role in _COLOURS])
    if not chosen and len(groups) > _MANY:
        kept = [name for group in groups.values() for name in group if _telling(known[name])]
        groups = _grouped(known, kept) or groups
    figure, axes = panels(len(groups), label("time", time_units))
    for panel, (title, group) in zip(axes, groups.items(), strict=True):
        _draw_group(panel, title, group, known)
    return figure


def panels(count: int, across: str) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, in columns, that share the horizontal axis `across`."""
    columns = min(math.ceil(count / 4), 3)
    rows = math.ceil(count / columns)
    figure = new_figure((2 + 4.5 * columns, 0.8 + 1.8 * rows))
    axes: list[Axes] = []
    for k in range(count):
        place = (k % rows) * columns + k // rows + 1
        panel = figure.add_subplot(rows, columns, place, sharex=axes[0] if axes else None)
        panel.grid(alpha=0.3)
        panel.margins(x=0)
        if k % rows == rows - 1 or k == count - 1:
            panel.set_xlabel(across)
        else:
            panel.tick_params(labelbottom=False)
        axes.append(panel)
    return figure, axes


def draw(panel: Axes, series: Series, **style: Any) -> None:
    """Draw a series with its jumps upright."""
    _draw_curve(panel, series.curve, **style)


def _draw_curve(panel: Axes, curve: PPoly, **style: Any) -> None:
    edges = curve.x
    nodes = np.linspace(0, 1, max(2 if len(edges) > 1000 else 4, 600 // len(edges)))
    values = curves.inside(curve, edges, nodes)
    panel.plot(curves.grid(edges, nodes).ravel(), values.ravel(), **style)


def draw_bounds(panel: Axes, bounds: set[float | PPoly]) -> None:
    """Dash the bounds, except those so far off that they would flatten the curves."""
    low, high = panel.get_ylim()
    least, most = low - 3 * (high - low), high + 3 * (high - low)
    ranges = {bound: envelope((bound, bound)) for bound in bounds}
    near = [b for b in sorted(bounds, key=ranges.__getitem__) if ranges[b][0] <= most]
    near = [bound for bound in near if ranges[bound][1] >= least]
    for k, bound in enumerate(near):
        line = {"zorder": 1, "label": None if k else "bound", **_BOUND}
        if isinstance(bound, PPoly):
            _draw_curve(panel, bound, **line)
        else:
            panel.axhline(bound, **line)
    if near:
        ends = np.clip([ranges[bound] for bound in near], least, most)
        low, high = min(low, ends.min()), max(high, ends.max())
        panel.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))


def legend(panel: Axes) -> None:
    """A legend of the labelled lines, if there are any."""
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small", loc="best")


def style(k: int) -> dict[str, Any]:
    """The line for the kth of several overlaid results."""
    return {"color": f"C{k}", "linestyle": ("-", "--", "-.", ":")[k % 4]}


def figure_legend(figure: Figure, styles: Mapping[Any, Mapping[str, Any]]) -> None:
    """A legend above all panels, of a style for each label, and of the bounds if any are drawn."""
    if any(line.get_label() == "bound" for panel in figure.axes for line in panel.lines):
        styles = {**styles, "bound": _BOUND}
    columns = len(styles) if len(styles) < figure.get_figwidth() / 1.5 else 3
    lines = [plt.Line2D([], [], **each) for each in styles.values()]
    labels = [label(str(name)) for name in styles]
    figure.legend(lines, labels, loc="outside upper center", ncols=columns, frameon=False)


def label(name: str, units: str = "") -> str:
    """A label in which the user's text is not read as mathematics."""
    return (f"{name} [{units}]" if units else name).replace("$", r"\$")


def _grouped(known: dict[str, Series], shown: list[str]) -> dict[str, dict[str, Series]]:
    groups: dict[str, dict[str, Series]] = {}
    for name in shown:
        groups.setdefault(re.sub(r"\[.*?\]", "", name), {})[name] = known[name]
    return groups


def _telling(series: Series) -> bool:
    values = curves.inside(series.curve, series.curve.x, curves.NODES)
    return series.role == "control" or np.ptp(values) > 1e-7 * np.abs(values).max()


def name_panel(panel: Axes, name: str, series: Series) -> None:
    """Label a panel. A name too long for its side, as in a flowsheet, goes above it."""
    long, units = len(name) > _LONG, _readable(series.units)
    panel.set_ylabel(label(units) if long else label(name, units))
    panel.set_title(label(name if long else series.doc), fontsize="small", loc="left")


def _readable(units: str) -> str:
    """Pyomo's spelling of units as an engineer would write them."""
    text = _DERIVED_UNITS.get(units, units)
    for power, raised in (("2", "²"), ("3", "³")):
        text = re.sub(rf"(\*\*|(?<=m)){power}(?![\w.])", raised, text)
    return text.replace("**", "^").replace("*", " ")


def _draw_group(panel: Axes, title: str, group: dict[str, Series], known: Mapping) -> None:
    for k, (name, series) in enumerate(group.items()):
        short = label(" ".join(re.findall(r"\[(.*?)\]", name)) if len(title) > _LONG else name)
        if len(group) == 1:
            title = name
            draw(panel, series, color=_COLOURS.get(series.role, "C3"))
        elif len(group) <= _MOST_IN_LEGEND:
            draw(panel, series, label=short)
        else:
            colour = plt.get_cmap("viridis")(k / (len(group) - 1))
            draw(panel, series, color=colour, label=None if 0 < k < len(group) - 1 else short)
    for k, aim in enumerate(filter(None, (known.get(f"setpoint.{name}") for name in group))):
        draw(panel, aim, label=None if k else "set point", **SET_POINT)
    draw_bounds(panel, {bound for series in group.values() for bound in series.bounds})
    name_panel(panel, title, series)
    legend(panel)
