"""The inputs between two steps of an estimator."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...solvers.dae.dynamics import Dynamics
from ...solvers.simulation.runs import SimulationInputs
from ...timeseries import curves
from ...timeseries.history import InputHistory
from ...timeseries.readings import Ramp
from ...timeseries.signals import Signal, values_at


@dataclass(frozen=True, eq=False)
class Span(SimulationInputs):
    """A scenario that is known as its points at the nodes of the pieces between `cuts`."""

    cuts: np.ndarray
    known: np.ndarray

    def points(self, dynamics: Dynamics, edges: np.ndarray) -> np.ndarray:
        if edges is self.cuts:
            return self.known.copy()
        since = self.cuts[0]
        curve = curves.through(self.cuts - since, curves.NODES, self.known)
        points = curves.inside(curve, edges - since, curves.NODES)
        points[..., dynamics.t] = curves.grid(edges, curves.NODES)
        return points


def span_from(
    dynamics: Dynamics,
    history: InputHistory,
    point: np.ndarray,
    until: float,
    given: Mapping,
    parts: int,
) -> tuple[Span, InputHistory]:
    """From a point on, and the history then.

    A `given` input is held or is a `Ramp`; the others are the process's own.
    """
    since = float(point[dynamics.t])
    starts = {name: v.start if isinstance(v, Ramp) else v for name, v in given.items()}
    for name in given.keys() & {delay.source for delay in dynamics.delays}:
        history = history.record(name, since, starts[name], given[name], until - since)
    own = {s.name: s.value.times for s in dynamics.signals if isinstance(s.value, Signal)}
    corners = list(own.values())
    for delay in dynamics.delays:
        recorded = history.lines[delay.source][2] if delay.source in history.lines else []
        corners.append(np.r_[history.start, recorded, own.get(delay.source, [])] + delay.delay)
    inner = curves.merge(np.concatenate([[], *corners]) - since, until - since, 1e-7)
    cuts = since + curves.subdivide(inner, parts)
    cuts[-1] = until
    known = np.tile(point, (len(cuts) - 1, len(curves.NODES), 1))
    known[..., dynamics.t] = times = curves.grid(cuts, curves.NODES)
    # Where an input jumps at a cut, each piece sees its own side.
    times = times + 1e-8 * np.diff(cuts)[:, None] * (1 - 2 * curves.NODES)
    for k, v in enumerate(dynamics.controls + dynamics.signals, dynamics.u.start):
        if v.name in given:
            known[..., k] = np.interp(times, [since, until], [starts[v.name], given[v.name]])
        elif callable(v.value):
            known[..., k] = values_at(v.value, times)
    for k, delay in enumerate(dynamics.delays, dynamics.d.start):
        source = partial(values_at, dynamics.declared[delay.source].value)
        known[..., k] = history.delayed(delay, times, source)
    return Span(until, [], point[dynamics.p], point[: dynamics.z.stop], cuts, known), history
