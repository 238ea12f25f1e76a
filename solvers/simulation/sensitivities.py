"""How a trajectory of the process changes with its start and with its constants."""

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from ...timeseries import curves
from ..dae.dynamics import Dynamics
from ..dae.graphs import clip_roots
from ..dae.switches import Switches
from ..functions import Evaluator, Jacobian, column, finite
from .runs import Run

_SLOPES = curves.slopes(curves.NODES, curves.NODES[1:])
_FIRST_SLOPE = curves.slopes(curves.NODES, curves.NODES[:1])[0]
# The most numbers that the collocation matrices of the pieces take at a time.
_BATCH = 2_000_000
# A switch that is nearer to an edge than this share of the run is on it.
_AT_ONCE = 1e-8


class Jacobians:
    """Of the rates and of `outputs`, by the states and then by the entries `by` of the point.

    The algebraics follow. With `switches`, the modes are held and stand after each point, `outputs`
    are in terms of them, and roots are level from zero down, as the integrator has them.
    """

    def __init__(
        self, dynamics: Dynamics, by: Sequence[int], outputs: ca.SX, switches: Switches | None
    ) -> None:
        reduced, self._held = dynamics.reduced, switches is not None
        self._states, self._kept = dynamics.x.stop, len(reduced.kept)
        inputs, rows = dynamics.point, column([dynamics.algebra[reduced.rows, :], dynamics.ode])
        if switches is not None:
            inputs, rows = switches.inputs, switches.held(rows)
        rows = reduced(column([rows, outputs]))
        self.rows = clip_roots(inputs, rows)[0] if self._held else rows
        self.by = [*reduced.kept, *range(self._states), *by]
        self.whole = Jacobian(inputs, self.rows, self.by)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each point, the derivatives of the rates and those of the outputs."""
        whole, z = self.whole(points), self._kept
        # On its switch, a branch may have no derivative.
        whole = finite(whole) if self._held else whole
        found = whole[..., z:, z:]
        if z:
            algebraics = np.linalg.solve(whole[..., :z, :z], whole[..., :z, z:])
            found = found - whole[..., z:, :z] @ algebraics
        return found[..., : self._states, :], found[..., self._states :, :]


class _Saltation:
    """The jumps in the states' derivatives where the time of a switch depends on what is varied.

    A switch that comes later by dt leaves the states (old rates - new rates) dt away.
    """

    def __init__(self, dynamics: Dynamics, by: Sequence[int], switches: Switches) -> None:
        self.dynamics, self.switches, self._count = dynamics, switches, dynamics.x.stop + len(by)
        self._given = [*range(dynamics.u.start, dynamics.w.stop), dynamics.t]
        self._jacobians = Jacobians(dynamics, [*by, *self._given], switches.functions, switches)
        self._evaluate = Evaluator(switches.inputs, self._jacobians.rows)

    def __call__(self, run: Run) -> Iterator[tuple[int, np.ndarray]]:
        """Each piece that begins with a switch, and the matrix that takes derivatives across it."""
        assert run.modes
        modes, first = run.modes.values, self.dynamics.t + 1
        near = _AT_ONCE * (run.edges[-1] - run.edges[0])
        for k in np.union1d(0, np.flatnonzero(run.modes.causes >= 0)).tolist():
            piece = run.points[k][:, self._given]
            slopes = _FIRST_SLOPE @ (piece - piece[0]) / (run.edges[k + 1] - run.edges[k])
            slopes[-1], after = 1.0, np.append(run.points[k, 0], modes[k])
            before = after.copy()
            if k:
                before[first:] = modes[k - 1]
                before[self.dynamics.z] = run.points[k - 1, -1, self.dynamics.z]
                crossed = self._crossings(before, slopes, near) * (modes[k] - modes[k - 1]) > 0
                crossed[run.modes.causes[k]] = True
            else:  # the run before this one has left a switch at its very end to this one
                steps = self._crossings(after, slopes, -near)
                crossed, old = steps != 0, np.where(self.switches.whole, modes[0], 0) - steps
                before[first:] = np.where(crossed, old, modes[0])
            if crossed.any():
                yield k, self._across(before, after, crossed, slopes)

    def _across(
        self, point: np.ndarray, after: np.ndarray, crossed: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Switches that coincide are taken in turn, as each has a time of its own."""
        jump, first = np.eye(self.dynamics.x.stop, self._count), self.dynamics.t + 1
        rates, order = self._settle(point, crossed), np.flatnonzero(crossed).tolist()
        for k in order:
            gradients, speeds = self._motion(point, rates, slopes)
            step, point[first + k] = after[first + k] - point[first + k], after[first + k]
            old, rates = rates, self._settle(after if k == order[-1] else point, crossed)
            if speeds[k] * step > 0:
                jump += np.outer(rates - old, gradients[k] / speeds[k])
        return jump

    def _crossings(self, point: np.ndarray, slopes: np.ndarray, time: float) -> np.ndarray:
        """1 or -1 for each function that rises or falls through its bound within a signed time."""
        _, rates, values = self._values(point)
        speeds = self._motion(point, rates, slopes)[1]
        lower, upper = self.switches.regions(point[self.dynamics.t + 1 :])
        with np.errstate(invalid="ignore"):
            gaps = np.abs(values - np.where(speeds * time > 0, upper, lower))
        return np.sign(speeds) * (gaps < np.abs(speeds * time))

    def _values(self, point: np.ndarray) -> list[np.ndarray]:
        """The residuals of the algebraics, the rates, and the switching functions."""
        counts = len(self.dynamics.reduced.kept), self.dynamics.x.stop
        return np.split(self._evaluate(point), np.cumsum(counts))

    def _motion(
        self, point: np.ndarray, rates: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The switching functions' gradients by what is varied, and their rates of change."""
        gradients, by_given = np.hsplit(self._jacobians(point)[1], [self._count])
        return gradients, gradients[:, : len(rates)] @ rates + by_given @ slopes

    def _settle(self, point: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The rates, once a point's algebraics and its other modes go with the `held` modes."""
        kept, modes = self.dynamics.reduced.kept, point[-len(held) :]
        for _ in range(50):
            residuals, rates, values = self._values(point)
            whole = finite(self._jacobians.whole(point))
            step = np.linalg.solve(whole[: len(kept), : len(kept)], finite(residuals))
            # A function that rests on its bound does not tell its side.
            lower, upper = self.switches.regions(modes)
            slack = 1e-8 * np.abs(whole[-len(held) :]) @ np.abs(point[self._jacobians.by])
            wrong = ~held & ((values < lower - slack) | (values > upper + slack) | np.isnan(modes))
            read = np.where(wrong, self.switches.modes_at(values), modes)
            same = np.array_equal(read, modes, equal_nan=True)
            if same and np.all(np.abs(step) <= 1e-9 * np.abs(point[kept])):
                break
            point[kept] -= step
            modes[:] = read
        return finite(rates)


class ForwardSensitivities:
    """Derivatives by the states and then by the entries `by` of the point.

    They are along the runs of an integrator with these `switches`. `jacobians` holds the modes.
    """

    def __init__(
        self, dynamics: Dynamics, by: Sequence[int], outputs: ca.SX, switches: Switches
    ) -> None:
        self.states = dynamics.x.stop
        self.jacobians = Jacobians(dynamics, by, switches.held(outputs), switches)
        self._saltation = _Saltation(dynamics, by, switches) if len(switches) else None

    def rates(self, run: Run) -> np.ndarray:
        """The derivatives of the rates at each node."""
        return self.jacobians(run.with_modes)[0]

    def transitions(self, run: Run, rates: np.ndarray) -> np.ndarray:
        """For each piece, the states' derivatives at its nodes by its start and by the constants.

        They solve the linearised equations, whose Jacobians are `rates`, by collocation.
        A piece's start is the instant before any switch that begins it.
        """
        n, nodes = self.states, len(_SLOPES)
        found = np.empty((len(rates), nodes + 1, *rates.shape[2:]))
        found[:, 0] = np.eye(*rates.shape[2:])
        slopes, each = np.kron(_SLOPES, np.eye(n)), max(_BATCH // (nodes * n) ** 2, 1)
        for first in range(0, len(rates), each):
            part = slice(first, first + each)
            scaled = rates[part, 1:] * np.diff(run.edges)[part, None, None, None]
            matrices = np.tile(slopes[:, n:], (len(scaled), 1, 1))
            for j in range(nodes):
                matrices[:, j * n : (j + 1) * n, j * n : (j + 1) * n] -= scaled[:, j, :, :n]
            driven = scaled.reshape(len(scaled), nodes * n, -1)
            driven[..., :n] = -slopes[:, :n]
            found[part, 1:] = np.linalg.solve(matrices, driven).reshape(scaled.shape)
        for k, jump in self._saltation(run) if self._saltation else ():
            found[k] = found[k] @ np.vstack([jump, np.eye(jump.shape[1])[n:]])
        return found

    def along(self, run: Run, start: np.ndarray) -> np.ndarray:
        """The states' derivatives by the constants at every node, given the start's."""
        n, transitions = self.states, self.transitions(run, self.rates(run))
        states = transitions[..., n:].copy()
        for transition, piece in zip(transitions, states, strict=True):
            piece += transition[..., :n] @ start
            start = piece[-1]
        return states
