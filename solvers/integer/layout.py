"""The integer controls of a chain on one grid through all its phases."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import PPoly

from ...formulations.schedules import as_steps, nearest, rule_spans
from ...models.structure import Variable
from ...timeseries import curves
from ..problem.chain import Chain, boundaries
from ..problem.ocp import ContinuousOcp
from ..simulation.runs import Run
from .grid import Grid, Rule
from .sequences import rounded

# For each phase, the curve of each of its integer controls.
Steps = list[dict[str, PPoly]]

# Of a control with more values, an interval is offered so many: some near, and some spread.
_MOST_VALUES = 16


class Layout:
    """The `grid` of a chain whose phases last as long as some `runs` do.

    Phases with free switching times share about `count` intervals. There a dwell time may be short
    by the share `slack` of an interval, which moving the times will mend.
    `edges` are each phase's, on its own clock, and `offsets` the numbers of their first intervals.
    `means` is the sequence of the runs' mean values. The grid is `whole` if it offers every value.
    """

    def __init__(self, chain: Chain, runs: Sequence[Run], count: int, slack: float = 0.0) -> None:
        self.chain, self.runs, phases = chain, runs, chain.phases
        starts = boundaries(runs)
        self.edges = [_edges(*pair, starts[-1] / count) for pair in zip(phases, runs, strict=True)]
        self.offsets = np.cumsum([0, *(len(each) - 1 for each in self.edges)]).tolist()
        self.names = list(dict.fromkeys(u.name for phase in phases for u in phase.integers))
        self.means = np.full((self.offsets[-1], len(self.names)), math.nan)
        values: list[set[float]] = [set() for _ in self.names]
        for k, j, control in self.controls():
            values[j] |= set(control.values or ())
            curve = runs[k].scenario.inputs[phases[k].control_index[control.name]]
            areas = np.diff(curve.antiderivative()(self.edges[k]))
            self.means[self.rows(k), j] = np.nan_to_num(areas / np.diff(self.edges[k]))
        listed = [tuple(sorted(each)) for each in values]
        masks = [np.zeros((len(self.means), len(each)), dtype=bool) for each in listed]
        for k, j, control in self.controls():
            offered = offered_values(control, self.means[self.rows(k), j])
            masks[j][self.rows(k), np.isin(listed[j], control.values or ())] = offered
        self.whole = all(len(each) <= _MOST_VALUES for each in listed)
        edges = [start + own[:-1] for start, own in zip(starts, self.edges, strict=False)]
        rules = [*self._switch_rules(slack * starts[-1] / count), *self._moves()]
        self.grid = Grid(np.concatenate([*edges, starts[-1:]]), listed, rules, masks)

    def rows(self, k: int) -> slice:
        """The intervals of phase k."""
        return slice(self.offsets[k], self.offsets[k + 1])

    def controls(self) -> Iterator[tuple[int, int, Variable]]:
        """Each integer control of each phase, after the phase's number and its column."""
        for k, phase in enumerate(self.chain.phases):
            yield from ((k, self.names.index(u.name), u) for u in phase.integers)

    def steps(self, sequence: np.ndarray) -> Steps:
        """A sequence as curves."""
        found: Steps = [{} for _ in self.edges]
        for k, j, control in self.controls():
            curve = curves.steps(self.edges[k], sequence[self.rows(k), j])
            found[k][control.name] = as_steps(curve, control.values or (), self.edges[k][-1])
        return found

    def nearest(self) -> np.ndarray:
        """The sequence of the values that are nearest to the `means`."""
        found = self.means.copy()
        for k, j, control in self.controls():
            found[self.rows(k), j] = nearest(control.values or (), found[self.rows(k), j])
        return found

    def rounded(self) -> np.ndarray | None:
        """An allowed sequence near the `means`, if there is one. Each control goes on its own."""
        columns, grid = [], self.grid
        for j, values in enumerate(grid.values):
            rules = [replace(rule, control=0) for rule in grid.rules if rule.control == j]
            found = rounded(Grid(grid.edges, [values], rules, [grid.masks[j]]), self.means[:, j])
            if found is None:
                return None
            columns.append(found)
        return np.hstack(columns)

    def _rule(self, name: str, control: str, first: int, last: int, unknown: float) -> Rule:
        """A rule over some phases. A continuous control before them ends at an `unknown` value."""
        phases = self.chain.phases
        own = phases[first].dynamics.declared[control]
        before, continues = math.nan if own.in_force is None else own.in_force, False
        if own.linked:
            old = phases[first - 1].dynamics.declared[control]
            before = old.bounds[0] if old.bounds[0] == old.bounds[1] else unknown
            continues = bool(old.values)
        span = {"first": self.offsets[first], "stop": self.offsets[last + 1]}
        column = self.names.index(control)
        return Rule(column, before=before, continues=continues, name=name, **span)

    def _switch_rules(self, slack: float) -> Iterator[Rule]:
        phases = self.chain.phases
        for rule, span in rule_spans(phases):
            free = not any(phases[k].intervals for k in span)
            found = self._rule(rule.name, rule.control, span[0], span[-1], math.inf)
            yield replace(found, dwell=max(rule.dwell - slack * free, 0.0), count=rule.count)

    def _moves(self) -> Iterator[Rule]:
        for k, _, control in self.controls():
            last = self.chain.inputs_in_force(k, self.runs).get(control.name, math.nan)
            for move in (m for m in self.chain.phases[k].moves if m.control == control.name):
                found = self._rule(move.name, control.name, k, k, last)
                yield replace(found, weight=move.weight or 0.0, rates=move.bounds)


def corners(problem: ContinuousOcp, run: Run) -> np.ndarray:
    """The times in a run of the terms at points, and of the signals' corners."""
    dynamics = problem.dynamics
    signals = run.scenario.inputs[len(dynamics.controls) :][: len(dynamics.signals)]
    points = problem.point_times - problem.clock_start(run.scenario.parameters)
    return np.concatenate([points, *map(curves.corners, signals)])


def _edges(problem: ContinuousOcp, run: Run, length: float) -> np.ndarray:
    """A phase's own grid, or one with intervals of about that length that keeps to the corners."""
    end = run.edges[-1]
    if problem.intervals:
        return np.linspace(0, end, problem.intervals + 1)
    edges = curves.merge(corners(problem, run), end, 1e-6)
    if len(edges) > 4 * max(end / length, 10):
        edges = np.array([0.0, end])
    return curves.subdivide(edges, np.ceil(np.diff(edges) / length - 1e-6).clip(1).astype(int))


def offered_values(control: Variable, means: np.ndarray) -> np.ndarray:
    """For each interval, which values to try: all, or some that are near its mean."""
    values = np.array(control.values)
    if len(values) <= _MOST_VALUES:
        return np.ones((len(means), len(values)), dtype=bool)
    places = np.searchsorted(values, means)
    found = np.abs(np.arange(len(values)) + 0.5 - places[:, None]) < 3
    spread = [0, len(values) - 1, *np.quantile(places, np.linspace(0, 1, 7)), places.mean()]
    found[:, np.array(spread, dtype=int).clip(0, len(values) - 1)] = True
    return found | (values == control.in_force)
