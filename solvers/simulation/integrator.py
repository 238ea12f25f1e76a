"""Adaptive integration over a horizon, restarted wherever an input has a corner."""

import contextlib
import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import casadi as ca
import numpy as np

from ...timeseries import curves
from ..dae.algebraics import AlgebraicSolver
from ..dae.dynamics import Dynamics
from ..dae.faults import explain_stop
from ..dae.sizes import Sizes
from ..functions import Evaluator, column, finite
from .runs import Run, SimulationInputs
from .stepper import Stepper

TOLERANCE = 1e-10
# Between its nodes a run is a polynomial. Pieces are cut until that is this accurate.
_RESOLUTION = 1e-6
# So that a short event in a long piece is seen.
_LEAST_PIECES = 20


@dataclass(frozen=True)
class _Task:
    stepper: Stepper
    scenario: SimulationInputs
    sizes: np.ndarray


class Integrator:
    """Simulates one process. `watched` expressions are resolved as finely as the states."""

    def __init__(self, dynamics: Dynamics, watched: ca.SX) -> None:
        self.dynamics = dynamics
        self.sizes = Sizes(dynamics)
        self.solve_algebraics = AlgebraicSolver(dynamics, self.sizes)
        self._count = dynamics.z.stop
        self._watched = Evaluator(dynamics.point, column([dynamics.point[: self._count], watched]))
        # Implicit derivatives are shown to nobody, unless they are watched.
        self._implicit = [k for k, v in enumerate(dynamics.variables) if v.role == "derivative"]
        self._stepper = cache(partial(Stepper, dynamics))  # one for each tolerance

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
        task, resets = _Task(self._stepper(TOLERANCE), scenario, sizes), {}
        pieces = _pieces(scenario, edges, _LEAST_PIECES)
        if restarts is not None:
            firsts = np.searchsorted(curves.locate(edges, pieces), np.arange(len(restarts)))
            resets = dict(zip(firsts.tolist(), restarts, strict=True))
        return self._resolve(task, self._march(task, pieces, resets))

    def explore(self, scenario: SimulationInputs) -> Run:
        """Integrate over a scenario of unknown sizes, whose algebraics are guesses."""
        return self._resolve(*self._find_sizes(self._stepper(TOLERANCE), scenario, _LEAST_PIECES))

    def sketch(self, scenario: SimulationInputs, pieces: int = _LEAST_PIECES) -> Run:
        """As `explore`, but only as accurately as a guess needs."""
        return self._find_sizes(self._stepper(1e-6), scenario, pieces)[1]

    def quick(
        self, scenario: SimulationInputs, edges: np.ndarray, sizes: np.ndarray, tolerance: float
    ) -> Run:
        """As `run`, to a `tolerance` and in few pieces, which may be too few to describe it."""
        task = _Task(self._stepper(tolerance), scenario, sizes)
        return self._march(task, _pieces(scenario, edges, 8), {})

    def advance(
        self, scenario: SimulationInputs, edges: np.ndarray, state: np.ndarray, sizes: np.ndarray
    ) -> Run:
        """Integrate over some pieces of a scenario, from x and z as in `state`."""
        return self._march(_Task(self._stepper(TOLERANCE), scenario, sizes), edges, {0: state})

    def _find_sizes(
        self, stepper: Stepper, scenario: SimulationInputs, pieces: int
    ) -> tuple[_Task, Run]:
        """Integrate with no sizes known, and again if the first were too large to be accurate."""
        edges = _pieces(scenario, np.array([0, scenario.end]), pieces)
        points = scenario.points(self.dynamics, edges)
        start = self.solve_algebraics(points[0, 0], scenario.end)
        if start is not None:
            points[..., self.dynamics.z] = start[self.dynamics.z]
            scenario = replace(scenario, start=points[0, 0, : self._count].copy())
        task = _Task(stepper, scenario, self.sizes(np.concatenate(points), scenario.end))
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
        self, task: _Task, edges: np.ndarray, resets: Mapping[int, np.ndarray], depth: int = 0
    ) -> Run:
        """Integrate piece after piece. One that fails is cut up, to get as far as possible."""
        points = task.scenario.points(self.dynamics, edges)
        arguments = task.stepper.arguments(edges, points)
        state, sizes = task.scenario.start, task.sizes[: self._count].copy()
        # While a state grows from a tiny seed, an error that is small for its size is not small.
        start = np.abs(state[self.dynamics.x])
        seeds = np.flatnonzero((start > 0) & (start < 1e-3 * sizes[self.dynamics.x]) & (depth == 0))
        reached, done, quiet = [edges[:1]], [points[:0]], contextlib.redirect_stderr(io.StringIO())
        for k, piece in enumerate(points):
            piece[:, : self._count] = state = resets.get(k, state)
            if seeds.size:
                sizes[seeds] = np.clip(np.abs(state[seeds]), start[seeds], task.sizes[seeds])
            # SUNDIALS reports each failed attempt, including those that we recover from.
            with quiet:
                flag = self._step(task, piece, arguments[k], sizes)
            part = Run(task.scenario, edges[k : k + 2], piece[None])
            if flag and depth < task.stepper.depth:
                part = self._march(task, curves.subdivide(part.edges, 8), {0: state}, depth + 1)
            elif flag:
                reason = explain_stop(self.dynamics, piece[0], edges[k + 1] - edges[k], flag)
                part = Run(task.scenario, part.edges[:1], points[:0], reason)
            reached.append(part.edges[1:])
            done.append(part.points)
            if part.failure:
                break
            state = part.points[-1, -1, : self._count]
        return Run(task.scenario, np.concatenate(reached), np.concatenate(done), part.failure)

    def _step(
        self, task: _Task, piece: np.ndarray, arguments: np.ndarray, sizes: np.ndarray
    ) -> str | None:
        flag = task.stepper(piece, arguments, sizes)
        # After an input jumps, the algebraics may be too far off for IDAS to find them.
        if flag and "IDACalcIC" in flag:
            start = self.solve_algebraics(piece[0], task.scenario.end)
            if start is not None:
                piece[0] = start
                return task.stepper(piece, arguments, sizes)
        return flag

    def _resolve(self, task: _Task, run: Run) -> Run:
        """Cut up the pieces whose nodes are too few to describe them."""
        most = 20_000 + 10 * len(run.points)
        while run.points.size:
            cut = self._unresolved(run, task.sizes) & (np.diff(run.edges) > 1e-8 * run.scenario.end)
            if not cut.any() or len(run.points) + 3 * cut.sum() > most:
                break
            edges, points = list(run.edges[1:, None]), list(run.points[:, None])
            for k in np.flatnonzero(cut):
                finer = curves.subdivide(run.edges[k : k + 2], 4)
                part = self._march(task, finer, {0: run.points[k, 0, : self._count]})
                if part.failure:
                    return run
                edges[k], points[k] = part.edges[1:], part.points
            run = replace(run, edges=np.concatenate([[0.0], *edges]), points=np.concatenate(points))
        return run

    def _unresolved(self, run: Run, sizes: np.ndarray) -> np.ndarray:
        values = self._watched(run.points)
        # What the integrator's own error does to each value cannot be resolved.
        shaken = run.points.copy()
        errors = 100 * TOLERANCE * (np.abs(shaken) + sizes)[..., : self._count]
        shaken[..., : self._count] += errors * np.cos(np.arange(self._count) * 2.4)
        with np.errstate(all="ignore"):
            self.dynamics.reduced.fill(shaken)
            noise = np.median(np.abs(self._watched(shaken) - values), axis=1)
            noise[:, : self._count] = np.fmax(noise[:, : self._count], errors.max(axis=1))
            noise[:, self._implicit] = np.inf
            # A run that failed may have blown up at its end, which must not excuse the rest.
            span = np.ptp(finite(values), axis=1 if run.failure else (0, 1))
            allowed = _RESOLUTION * span + noise + 1e-12 * np.abs(finite(values[:, 0]))
            return np.any(curves.roughness(values.transpose(0, 2, 1)) > allowed, axis=1)


def _pieces(scenario: SimulationInputs, wanted: np.ndarray, least: int) -> np.ndarray:
    edges = scenario.edges(wanted)
    parts = np.ceil(np.diff(edges) * least / scenario.end * (1 - 1e-9)).astype(int)
    return curves.subdivide(edges, parts)
