"""Figures of trajectories."""

import math
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import PPoly

from . import curves
from .bounds import envelope
from .series import Series

_COLOURS = {"state": "C0", "algebraic": "C2", "control": "C1", "disturbance": "C4", "delay": "C5"}
SET_POINT: dict[str, Any] = {"color": "k", "linestyle": ":", "linewidth": 1.2}
_BOUND: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1, "zorder": 1}
# IDAES reports in base units.
_DERIVED_UNITS = {"kg*m**2/s**3": "W", "kg*m**2/s**2": "J", "kg/m/s**2": "Pa"}
_MOST_IN_LEGEND = 8
# Among more panels than this, constants are left out.
_MANY = 12
_LONG = 16
# A phase that lasts less than this share of the whole has no length.
_NO_LENGTH = 1e-6
# The phases' names take up to so many lines, and each letter about this share of a panel.
_LINES_OF_NAMES, _LETTER = 3, 0.014
_MOST_TICKS = 8


class _ShownOnce(Figure):
    def _repr_html_(self) -> str | None:
        # A notebook shows a cell's value, and then every figure that pyplot still holds.
        if "inline" in plt.get_backend():
            plt.close(self)
        return super()._repr_html_()


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """A figure of pyplot's, in inches, that a notebook shows once even as a cell's value."""
    return plt.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)


def plot_series(result: Any, chosen: list[str]) -> Figure:
    """A trajectory's `chosen` names, or its variables, a panel each. Members share theirs."""
    known = {**result.series, **result.derived}
    groups = _grouped(known, chosen or [name for name in known if known[name].role in _COLOURS])
    if not chosen and len(groups) > _MANY:
        kept = [name for group in groups.values() for name in group if _telling(known[name])]
        groups = _grouped(known, kept) or groups
    figure, axes = panels(len(groups), label("time", result.time_units))
    for panel, (title, group) in zip(axes, groups.items(), strict=True):
        _draw_group(panel, title, group, result)
    mark_phases(axes, result)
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


def draw_named(panel: Axes, result: Any, name: str, **style: Any) -> None:
    """Draw one of a trajectory's series, without what it does in a phase of no length."""
    times, values = _samples(_known(result)[name].curve)
    kept = np.ones(len(times), dtype=bool)
    for phase in result.phases.values():
        if _vanishes(phase, result):
            middles = times.mean(axis=1)
            kept &= (middles < phase.start_time) | (middles > phase.final_time)
    panel.plot(times[kept].ravel(), values[kept].ravel(), **style)


def _draw_curve(panel: Axes, curve: PPoly, **style: Any) -> None:
    panel.plot(*map(np.ravel, _samples(curve)), **style)


def _samples(curve: PPoly) -> tuple[np.ndarray, np.ndarray]:
    """Times and values to draw, a row for each piece."""
    edges = curve.x
    nodes = np.linspace(0, 1, max(2 if len(edges) > 1000 else 4, 600 // len(edges)))
    return curves.grid(edges, nodes), curves.inside(curve, edges, nodes)


def _known(result: Any) -> Mapping[str, Series]:
    return ChainMap(result.series, result.derived)


def _vanishes(phase: Any, whole: Any) -> bool:
    return phase.duration < _NO_LENGTH * whole.final_time


def bounds_of(result: Any, name: str) -> set[float | PPoly]:
    """The bounds to draw for a trajectory's series. One that is a phase's own spans only that."""
    parts = [each for each in result.phases.values() if not _vanishes(each, result)] or [result]
    found: set[float | PPoly] = set()
    for k in (0, 1):
        sides = [_bound(_known(part).get(name), k) for part in parts]
        if all(side == sides[0] for side in sides):
            found.add(sides[0])
            continue
        for part, side in zip(parts, sides, strict=True):
            if callable(side):
                found.add(side)
            elif math.isfinite(side):
                found.add(curves.steps(part.times[[0, -1]], np.array([side])))
    return found


def _bound(series: Series | None, k: int) -> float | PPoly:
    # A stepped control has its values on the axis.
    absent = series is None or (series.values and series.bounds[k] in series.values)
    return series.bounds[k] if series and not absent else (-math.inf, math.inf)[k]


def mark_phases(axes: Sequence[Axes], result: Any) -> None:
    """Draw the boundaries of a trajectory's phases, and their names above the top panels."""
    phases, end = result.phases, result.final_time
    for panel in axes if phases else ():
        panel.set_xlim(0, max(end, panel.dataLim.x1))
        panel.grid(False, axis="x")
        mark_boundaries(panel, result, color="0.3")
        for phase in list(phases.values())[1::2]:
            panel.axvspan(phase.start_time, phase.final_time, color="k", alpha=0.04, linewidth=0)
        if panel.get_subplotspec().is_first_row():  # type: ignore[union-attr]
            top = panel.secondary_xaxis("top")
            top.set_xticks(*_phase_labels(result, panel.get_xlim()[1]), fontsize="small")
            top.tick_params(length=0)


def mark_boundaries(panel: Axes, result: Any, **style: Any) -> None:
    """Draw a thin line at the start of each later phase."""
    for phase in list(result.phases.values())[1:]:
        panel.axvline(phase.start_time, **style, linewidth=0.7, zorder=0.5, gid="boundary")


def _phase_labels(result: Any, span: float) -> tuple[list[float], list[str]]:
    """Places and texts. A name that would overlap moves up a line, or at last is left out."""
    places, texts, taken = [], [], [-math.inf] * _LINES_OF_NAMES
    for name, phase in result.phases.items():
        text = f"{name} (no length)" if _vanishes(phase, result) else name
        middle, half = (
            (phase.start_time + phase.final_time) / 2,
            (len(text) + 1) * _LETTER * span / 2,
        )
        for line in [k for k, right in enumerate(taken) if right <= middle - half][:1]:
            taken[line] = middle + half
            places.append(middle)
            texts.append(label(text) + "\n" * line)
    return places, texts


def draw_bounds(panel: Axes, bounds: set[float | PPoly]) -> None:
    """Dash the bounds, except those so far off that they would flatten the curves."""
    low, high = panel.get_ylim()
    least, most = low - 3 * (high - low), high + 3 * (high - low)
    ranges = {bound: envelope((bound, bound)) for bound in bounds}
    near = [b for b in sorted(bounds, key=ranges.__getitem__) if ranges[b][0] <= most]
    near = [bound for bound in near if ranges[bound][1] >= least]
    for k, bound in enumerate(near):
        line = {"label": None if k else "bound", **_BOUND}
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
    values = values[np.isfinite(values)]  # a phase may lack the name
    varies = values.size and np.ptp(values) > 1e-7 * np.abs(values).max()
    return series.role == "control" or bool(varies)


def name_panel(panel: Axes, name: str, series: Series) -> None:
    """Label a panel. A name too long for its side, as in a flowsheet, goes above it."""
    long, units = len(name) > _LONG, _readable(series.units)
    panel.set_ylabel(label(units) if long else label(name, units))
    panel.set_title(label(name if long else series.doc), fontsize="small", loc="left")
    if series.values:
        _tick_steps(panel, series.values)


def _tick_steps(panel: Axes, values: tuple[float, ...]) -> None:
    """Put the ticks at a stepped control's values, unless the panel shows others too."""
    lines = [line for line in panel.lines if line.get_zorder() > _BOUND["zorder"]]
    drawn = np.concatenate([[], *(line.get_ydata() for line in lines)])
    drawn, (low, high) = drawn[np.isfinite(drawn)], panel.get_ylim()
    if not np.isin(drawn, values).all():
        return
    if len(values) <= _MOST_TICKS:
        margin = 0.1 * ((values[-1] - values[0]) or 1.0)
        panel.set_yticks(values, ["off", "on"] if values == (0, 1) else [f"{v:g}" for v in values])
        panel.set_ylim(min(low, values[0] - margin), max(high, values[-1] + margin))
    elif all(value.is_integer() for value in values):
        panel.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _readable(units: str) -> str:
    """Pyomo's spelling of units as an engineer would write them."""
    text = _DERIVED_UNITS.get(units, units)
    for power, raised in (("2", "²"), ("3", "³")):
        text = re.sub(rf"(\*\*|(?<=m)){power}(?![\w.])", raised, text)
    return text.replace("**", "^").replace("*", " ")


def _draw_group(panel: Axes, title: str, group: dict[str, Series], result: Any) -> None:
    for k, (name, series) in enumerate(group.items()):
        short = label(" ".join(re.findall(r"\[(.*?)\]", name)) if len(title) > _LONG else name)
        if len(group) == 1:
            title = name
            draw_named(panel, result, name, color=_COLOURS.get(series.role, "C3"))
        elif len(group) <= _MOST_IN_LEGEND:
            draw_named(panel, result, name, label=short)
        else:
            colour = plt.get_cmap("viridis")(k / (len(group) - 1))
            shown = None if 0 < k < len(group) - 1 else short
            draw_named(panel, result, name, color=colour, label=shown)
    aims = map(_known(result).get, (f"setpoint.{name}" for name in group))
    for k, aim in enumerate(filter(None, aims)):
        draw(panel, aim, label=None if k else "set point", **SET_POINT)
    draw_bounds(panel, {bound for name in group for bound in bounds_of(result, name)})
    name_panel(panel, title, series)
    legend(panel)
