"""What drives a process over a horizon, and the trajectory that it then takes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.interpolate import PPoly

from ...timeseries import curves
from ...timeseries.series import Series
from ...timeseries.trajectory import Trajectory
from ..dae.dynamics import Dynamics
from ..dae.switches import Modes, evaluate
from ..functions import Evaluator
from .remarks import with_remarks


@dataclass(frozen=True, eq=False)
class SimulationInputs:
    """The horizon, all inputs in the order of a point, the parameters, and the first x then z.

    If `replayed`, the delayed states are given in full among the inputs.
    """

    end: float
    inputs: list[PPoly]
    parameters: np.ndarray
    start: np.ndarray
    replayed: bool = field(default=False, kw_only=True)

    def edges(self, wanted: np.ndarray) -> np.ndarray:
        """The `wanted` times and the inputs' own edges: between them every input is smooth."""
        return curves.merge(np.concatenate([wanted, *(u.x for u in self.inputs)]), self.end)

    def points(self, dynamics: Dynamics, edges: np.ndarray) -> np.ndarray:
        """The point at each of `curves.NODES` of each piece, with x and z held at their start."""
        points = np.empty((len(edges) - 1, len(curves.NODES), dynamics.t + 1))
        points[..., : len(self.start)] = self.start
        for k, curve in enumerate(self.inputs, dynamics.u.start):
            points[..., k] = curves.inside(curve, edges, curves.NODES)
        if dynamics.delayed_states and not self.replayed:
            lags = dynamics.lags(self.parameters)[dynamics.recalled - dynamics.d.start]
            for k, delay, lag in zip(dynamics.recalled, dynamics.delayed_states, lags, strict=True):
                held = (edges[:-1] + edges[1:] > 2 * lag) | (delay.value is None)
                points[held, :, k] = self.start[dynamics.index[delay.source]]
        points[..., dynamics.p] = self.parameters
        points[..., dynamics.x0] = self.start[dynamics.x]
        points[..., dynamics.t] = curves.grid(edges, curves.NODES)
        return points


@dataclass(frozen=True, eq=False)
class Run:
    """The trajectory of a process: its point at each of `curves.NODES` of each piece.

    A run with a `failure` stops short of its scenario's end. One of a process with switches has
    `modes`, unless it is a guess, and then an edge at each switch.
    """

    scenario: SimulationInputs
    edges: np.ndarray
    points: np.ndarray
    failure: str | None = None
    modes: Modes | None = None

    @cached_property
    def curve(self) -> PPoly:
        """The whole point as one curve."""
        return curves.through(self.edges, curves.NODES, self.points)

    @property
    def flat(self) -> np.ndarray:
        """The points in order of time, one to a row."""
        return self.points.reshape(-1, self.points.shape[-1])

    @property
    def with_modes(self) -> np.ndarray:
        """The points, each followed by its modes."""
        return self.modes.beside(self.points) if self.modes else self.points

    def values(self, evaluator: Evaluator) -> np.ndarray:
        """Expressions at the nodes. At a switch, each side sees its own mode."""
        return evaluate(evaluator, self.points, self.modes)

    def part(self, first: int, stop: int) -> "Run":
        """The pieces from `first` up to `stop`."""
        pieces = np.arange(first, stop)
        modes = self.modes and self.modes.over(pieces)
        return Run(self.scenario, self.edges[first : stop + 1], self.points[pieces], None, modes)

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """The integral over each piece, of values at its nodes."""
        return np.diff(self.edges) * (values @ curves.WEIGHTS)

    def at(self, edges: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The points at the nodes of other pieces."""
        return curves.inside(self.curve, edges, nodes)


def join(parts: Sequence[Run]) -> Run:
    """One run of several that follow each other."""
    edges = np.concatenate([parts[0].edges[:1], *(part.edges[1:] for part in parts)])
    points, modes = np.concatenate([part.points for part in parts]), None
    if each := [part.modes for part in parts if part.modes]:
        values, causes = np.vstack([m.values for m in each]), np.hstack([m.causes for m in each])
        modes = Modes(each[0].switches, values, causes)
    return Run(parts[-1].scenario, edges, points, parts[-1].failure, modes)


def named_expressions(dynamics: Dynamics) -> Evaluator:
    """Evaluates the process's own `pyo.Expression` components."""
    return Evaluator(dynamics.point, dynamics.named(list(dynamics.expressions)))


def to_trajectory(dynamics: Dynamics, run: Run, times: np.ndarray) -> Trajectory:
    """A run under the user's names. `times` are the rows of its table."""
    series = {}
    for k, variable in enumerate(dynamics.variables[: dynamics.w.stop]):
        if variable.name not in dynamics.declared:
            continue
        if k < dynamics.u.start or variable in dynamics.delayed_states:
            curve = curves.through(run.edges, curves.NODES, run.points[..., k])
        else:
            curve = curves.until(run.scenario.inputs[k - dynamics.u.start], run.edges[-1])
        described = variable.units, variable.doc, variable.bounds
        series[variable.name] = Series(variable.role, curve, *described, values=variable.values)
    values = run.values(named_expressions(dynamics))
    for k, (name, named) in enumerate(dynamics.expressions.items()):
        curve = curves.through(run.edges, curves.NODES, values[..., k])
        series[name] = Series("expression", curve, doc=named.doc)
    names = [parameter.name for parameter in dynamics.parameters]
    pairs = zip(names, run.scenario.parameters.tolist(), strict=True)
    parameters = {name: value for name, value in pairs if name in dynamics.declared}
    found = Trajectory(series, times, dynamics.time_units, parameters, aliases=dynamics.aliases)
    return with_remarks(found, dynamics, run.scenario.inputs, run.points)
