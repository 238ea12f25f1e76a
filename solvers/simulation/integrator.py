"""Adaptive integration over a horizon, restarted at each switch and each corner of an input."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly

from ...timeseries import curves
from .. import threads
from ..dae.algebraics import AlgebraicSolver
from ..dae.dynamics import Dynamics
from ..dae.faults import explain_stop
from ..dae.lookups import table_times
from ..dae.sizes import Sizes
from ..dae.switches import Switches
from ..functions import Evaluator, column, finite
from .events import Events, Locator
from .marching import Integration, MethodOfSteps, Retrace, Task
from .past import remember
from .pulses import Pulses
from .runs import Run, SimulationInputs, join
from .stepper import Equations, Stepper

TOLERANCE = 1e-10
# Between its nodes a run is a polynomial. Pieces are cut until that is this accurate.
_RESOLUTION = 1e-6
# So that a short event in a long piece is seen.
_LEAST_PIECES = 20


class Integrator:
    """Simulates one process. `watched` expressions are resolved as finely as the states.

    Their switches are located too; with `kinks`, so are those of abs, min and max.
    Messages call them by their `names`.
    """

    def __init__(
        self, dynamics: Dynamics, watched: ca.SX, names: Sequence[str] = (), kinks: bool = False
    ) -> None:
        self.dynamics = dynamics
        self.sizes = Sizes(dynamics)
        self.solve_algebraics = AlgebraicSolver(dynamics, self.sizes)
        everything = column([dynamics.ode, dynamics.algebra, watched])
        self.switches = switches = Switches(dynamics.point, everything, kinks)
        named = [(f"'{name}'", watched[k]) for k, name in enumerate(names)]
        self.locator = Locator(dynamics, switches, named) if len(switches) else None
        self._equations = Equations(dynamics, switches, watched)
        self._timed = ca.depends_on(everything, dynamics.point[dynamics.t])
        self._table_times = table_times(dynamics)
        self._count = dynamics.z.stop
        self._watched = Evaluator(dynamics.point, column([dynamics.point[: self._count], watched]))
        # Implicit derivatives are shown to nobody, unless they are watched.
        self._implicit = [k for k, v in enumerate(dynamics.variables) if v.role == "derivative"]
        self._stepper = cache(partial(Stepper, self._equations))  # one for each tolerance

    def run(
        self,
        scenario: SimulationInputs,
        edges: np.ndarray,
        sizes: np.ndarray,
        restarts: np.ndarray | None = None,
    ) -> Run:
        """Integrate over a scenario of known `sizes`, with a piece's edge at each of `edges`.

        With `restarts`, x and z begin anew from its row k at `edges[k]`.
        """
        task, resets = Task(self._stepper(TOLERANCE), scenario, sizes), {}
        pieces = self._pieces(scenario, edges, _LEAST_PIECES)
        if restarts is not None:
            firsts = np.searchsorted(curves.locate(edges, pieces), np.arange(len(restarts)))
            resets = dict(zip(firsts.tolist(), restarts, strict=True))
        return self._resolve(task, self._march(task, pieces, resets), pieces[list(resets)])

    def explore(self, scenario: SimulationInputs) -> Run:
        """Integrate over a scenario of unknown sizes, whose algebraics are guesses."""
        return self._resolve(*self._find_sizes(self._stepper(TOLERANCE), scenario, _LEAST_PIECES))

    def sketch(self, scenario: SimulationInputs, pieces: int = _LEAST_PIECES) -> Run:
        """As `explore`, but only as accurately as a guess needs."""
        return self._resolve(*self._find_sizes(self._stepper(1e-6), scenario, pieces), fully=False)

    def quick(
        self, scenario: SimulationInputs, edges: np.ndarray, sizes: np.ndarray, tolerance: float
    ) -> Run:
        """As `run`, to a `tolerance` and in few pieces, which may be too few to describe it."""
        task = Task(self._stepper(tolerance), scenario, sizes)
        return self._resolve(
            task, self._march(task, self._pieces(scenario, edges, 8), {}), fully=False
        )

    def advance(
        self,
        scenario: SimulationInputs,
        edges: np.ndarray,
        state: np.ndarray,
        sizes: np.ndarray,
        past: PPoly | None = None,
    ) -> Run:
        """Integrate over some pieces of a scenario, from x and z as in `state`.

        Delayed states read the `past`, which `remember` makes of the runs before.
        """
        task = Task(self._stepper(TOLERANCE), scenario, sizes, past)
        return self._resolve(task, self._march(task, edges, {0: state}), fully=False)

    def retrace(self, run: Run, sizes: np.ndarray, tolerance: float = TOLERANCE) -> Run:
        """A run that is known to a `tolerance`, with its modes and with an edge at each switch."""
        if not self.locator:
            return run
        events = Events(self.locator, run.edges, tolerance, None)
        return Retrace(self.dynamics, run, sizes, events).run(run.edges, {})

    def resample(self, run: Run, sizes: np.ndarray) -> Run:
        """A run that is known, in pieces that are short enough to describe what is watched."""
        most = 50_000 + 10 * len(run.points)
        for _ in range(13):
            cut = self._pulses.unresolved(run.with_modes) | self._unresolved(run, sizes)
            if not cut.any() or len(cut) + 3 * cut.sum() > most:
                break
            edges = curves.subdivide(run.edges, np.where(cut, 4, 1))
            modes = run.modes and run.modes.over(curves.locate(run.edges, edges))
            run = replace(run, edges=edges, points=run.at(edges, curves.NODES), modes=modes)
        return run

    def as_written(self, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Points of a run with their modes, where each stands for one instant.

        At the very time of a switch, `t <= 5` and `t < 5` differ, though their runs do not.
        A switch on the states keeps its mode, as rounding hides the side of one that rests on it.
        """
        if not self.locator:
            return points
        points, first, switches = points.copy(), self.dynamics.t + 1, self.switches
        seen, on_states = switches.evaluate(points), self.locator.on_states
        gaps = np.abs(switches.modes_at(seen) - points[:, first:])
        for k in np.flatnonzero(np.any(gaps[:, ~on_states] > 0, axis=1)):
            point, modes = np.split(points[k], [first])
            solved = self.solve_algebraics(point, sizes[-1], sizes)
            point[:] = point if solved is None else solved
            for _ in range(len(switches)):  # a function may use the modes before it
                (values,), noise = self.locator(point[None], modes, 100 * TOLERANCE * sizes)
                anew = ~on_states | ~(np.abs(values - seen[k]) <= noise)
                modes[anew] = switches.modes_at(values)[anew]
        return points

    def _pieces(self, scenario: SimulationInputs, wanted: np.ndarray, least: int) -> np.ndarray:
        points = self._table_times
        points = points[curves.distance(points, wanted) > curves.COINCIDENT * scenario.end]
        edges = scenario.edges(np.append(wanted, points))
        parts = np.ceil(np.diff(edges) * least / scenario.end * (1 - 1e-9)).astype(int)
        return curves.subdivide(edges, parts)

    def _find_sizes(
        self, stepper: Stepper, scenario: SimulationInputs, pieces: int
    ) -> tuple[Task, Run]:
        """Integrate with no sizes known, and again if the first were too large to be accurate."""
        edges = self._pieces(scenario, np.array([0, scenario.end]), pieces)
        points = scenario.points(self.dynamics, edges)
        start = self.solve_algebraics(points[0, 0], scenario.end)
        if start is not None:
            points[..., self.dynamics.z] = start[self.dynamics.z]
            scenario = replace(scenario, start=points[0, 0, : self._count].copy())
        task = Task(stepper, scenario, self.sizes(np.concatenate(points), scenario.end))
        if start is None:
            reason = explain_stop(self.dynamics, points[0, 0], 0.0, "CONV_FAIL")
            return task, Run(scenario, edges[:1], points[:0], reason)
        for _ in range(3):
            run = self._march(task, edges, {})
            seen = self.sizes(run.flat, scenario.end, task.sizes) if run.points.size else task.sizes
            if np.all(seen[: self._count] > 0.01 * task.sizes[: self._count]):
                break
            task = replace(task, sizes=np.minimum(seen, task.sizes))
        return task, run

    def _march(
        self,
        task: Task,
        edges: np.ndarray,
        resets: Mapping[int, np.ndarray],
        modes: np.ndarray | None = None,
    ) -> Run:
        locator, tolerance = self.locator, task.stepper.tolerance
        events = Events(locator, edges, tolerance, modes) if locator else None
        recalls = self.dynamics.delayed_states and not task.scenario.replayed
        kind = MethodOfSteps if recalls else Integration
        # SUNDIALS reports each failed attempt, including those that we recover from.
        with threads.diverted("stderr"):
            return kind(task, self.solve_algebraics, events).run(edges, resets)

    def watch_pulses(self, more: ca.SX) -> Pulses:
        """Those of the equations, of what is watched, and of `more` of the switches' inputs."""
        varying = np.arange(self.switches.inputs.numel()) < self.dynamics.w.stop
        varying[self.dynamics.t] = True
        watched = column([self._equations.exact, more])
        return Pulses(self.switches.inputs, watched, varying, self.dynamics.lookups)

    @cached_property
    def _pulses(self) -> Pulses:
        return self.watch_pulses(self.dynamics.reduced(self.switches.functions))

    def _resolve(
        self, task: Task, run: Run, restarts: Sequence | np.ndarray = (), fully: bool = True
    ) -> Run:
        """Cut up the pieces whose nodes are too few to describe them.

        Unless `fully`, only those that may hide a pulse. The run began anew at `restarts`.
        """
        most, end = 50_000 + 10 * len(run.points), task.scenario.end
        while run.points.size and (fully or self._pulses.narrow or (self._timed and self._pulses)):
            cut = self._pulses.unresolved(run.with_modes)
            if fully:
                cut |= self._unresolved(run, task.sizes)
            cut &= np.diff(run.edges) > 1e-8 * (run.edges[-1] - run.edges[0]) + 1e-13 * end
            if not cut.any() or len(run.points) + 3 * cut.sum() > most:
                break
            finer = self._cut(task, run, np.flatnonzero(cut).tolist(), restarts)
            if finer.failure and not run.failure:
                return finer if finer.modes or self._pulses else run
            run = finer
        return run

    def _cut(self, task: Task, run: Run, chosen: list[int], restarts: Sequence | np.ndarray) -> Run:
        """The run with some pieces in quarters. If one then ends elsewhere, all after it follow."""
        parts, done, x = list[Run](), 0, self.dynamics.x
        for k in chosen:
            edges = curves.subdivide(run.edges[k : k + 2], 4)
            part = self._again(task, run, k, edges, {})
            ends = np.abs(part.points[-1:, -1, x] - run.points[k, -1, x])
            allowed = 1e3 * task.stepper.tolerance * (task.sizes[x] + np.abs(run.points[k, -1, x]))
            if part.failure or np.any(ends > allowed):
                cuts = np.where(np.isin(np.arange(k, len(run.points)), chosen), 4, 1)
                edges = curves.subdivide(run.edges[k:], cuts)
                starts = dict(
                    zip(run.edges.tolist(), run.points[:, 0, : self._count], strict=False)
                )
                resets = {
                    j: starts[edges[j]] for j in np.flatnonzero(np.isin(edges[:-1], restarts))
                }
                rest = self._again(task, run, k, edges, resets)
                rest = rest if rest.failure else replace(rest, failure=run.failure)
                return join([*parts, run.part(done, k), rest])
            parts += [run.part(done, k), part]
            done = k + 1
        return replace(join([*parts, run.part(done, len(run.points))]), failure=run.failure)

    def _again(self, task: Task, run: Run, k: int, edges: np.ndarray, resets: dict) -> Run:
        """Integrate from the start of a run's piece k."""
        modes = run.modes.values[k] if run.modes else None
        if self.dynamics.delayed_states:
            memory = self.dynamics.lags(task.scenario.parameters).max()
            past = remember(self.dynamics, task.past, run.edges[: k + 1], run.points[:k], memory)
            task = replace(task, past=past)
        part = self._march(task, edges, resets | {0: run.points[k, 0, : self._count]}, modes)
        if run.modes and part.modes:
            part.modes.causes[:1] = run.modes.causes[k]
        return part

    def _unresolved(self, run: Run, sizes: np.ndarray) -> np.ndarray:
        values = run.values(self._watched)
        # What the integrator's own error does to each value cannot be resolved.
        shaken = run.points.copy()
        errors = 100 * TOLERANCE * (np.abs(shaken) + sizes)[..., : self._count]
        shaken[..., : self._count] += errors * np.cos(np.arange(self._count) * 2.4)
        # Nor can the rounding of the inputs, which is all that is left of one that rides its bound.
        inputs = np.arange(self._count, self.dynamics.w.stop)
        shaken[..., inputs] *= 1 + TOLERANCE * np.cos(inputs * 2.4)
        with np.errstate(all="ignore"):
            self.dynamics.reduced.fill(shaken)
            noise = np.median(
                np.abs(replace(run, points=shaken).values(self._watched) - values), axis=1
            )
            noise[:, : self._count] = np.fmax(noise[:, : self._count], errors.max(axis=1))
            noise[:, self._implicit] = np.inf
            # A run that failed may have blown up at its end, which must not excuse the rest.
            span = np.ptp(finite(values), axis=1 if run.failure else (0, 1))
            allowed = _RESOLUTION * span + noise + 1e-12 * np.abs(finite(values[:, 0]))
            return np.any(curves.roughness(values.transpose(0, 2, 1)) > allowed, axis=1)
