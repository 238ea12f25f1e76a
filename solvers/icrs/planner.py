"""Planning by ICRS/DS, compiled once, from the last plan shifted."""

import math
import time
from functools import partial

import numpy as np

from ...timeseries import curves
from ..collocation.parametric import step_guess
from ..problem.chain import as_chain
from ..problem.check import THRESHOLD
from ..problem.ocp import ContinuousOcp
from ..problem.planning import Plan, Planner, Receding, StepError, StepParameters, too_late
from ..simulation.runs import Run
from .compiled.grid import Grid
from .grids import constants_of, make_grid, to_point
from .lines import Line, new_search
from .phase import finite_bounds
from .plant import Plant
from .settings import SearchSettings


class SearchPlanner(Planner):
    """Plans one constant value for each of the mesh's control intervals."""

    def __init__(self, receding: Receding, first: StepParameters, method: SearchSettings) -> None:
        self.receding, self.mesh, self.method = receding, receding.mesh, method
        self.problem = problem = receding.at(first, bounds=True)
        guess = self._scale(problem)
        self._start = guess.flat[0, : problem.dynamics.z.stop]
        self._guess = to_point(self._grid(), [guess.scenario])
        self._compile()
        self._choose_integrator(first.shift)

    def _scale(self, problem: ContinuousOcp) -> Run:
        guess, _, self._scales = step_guess(self.receding, problem)
        return guess

    def _compile(self) -> None:
        self._plant = Plant(as_chain(self.problem), self.method)
        self._model, self._bounds = self._plant.models[0], finite_bounds(self.problem)
        self._model.stops = self.mesh.edges[1:][self.mesh.samples]  # a batch's last may be short

    def _grid(self) -> Grid:
        return make_grid(as_chain(self.problem), 2, False, self.mesh.knots)

    def _load(self, problem: ContinuousOcp) -> None:
        """Bounds on states and constraints are in the machine code, so a change compiles again."""
        before, self.problem = self.problem, problem
        if [c.name for c in problem.all_constraints] != [c.name for c in before.all_constraints]:
            self._scale(problem)
        elif finite_bounds(problem) == self._bounds:
            return self._model.load(problem)
        self._compile()

    def plan(self, step: StepParameters) -> Plan:
        began, method = time.perf_counter(), self.method
        self._load(self.receding.at(step, bounds=True))
        if self.last is None:
            self._rng = np.random.default_rng(method.seed)
        line = self._line(step.shift, self._stiff)
        # The search must be able to hand over its best point within the limit.
        due = began + 0.8 * (method.time_limit or math.inf)
        self._search_on(line, due)
        if line.state.failed > line.state.evaluations / 3:  # the plant may have become stiff
            self._choose_integrator(step.shift)
            line = self._line(step.shift, self._stiff)
            self._search_on(line, due)
        if line.violation < math.inf:
            self.last = line.point.copy()
        if time.perf_counter() - began > (method.time_limit or math.inf):
            raise too_late(method.time_limit)
        if line.state.failed >= line.state.evaluations - 1 > 0:
            raise StepError("failed", "No trial could be integrated. Narrow the inputs' bounds.")
        if not line.violation <= (0.0 if method.rules else THRESHOLD):
            raise StepError(
                "infeasible",
                f"None of {line.state.evaluations} points met the limits. "
                "Relax one, or make it a soft constraint.",
            )
        return self._read(line, step)

    def _search_on(self, line: Line, due: float) -> None:
        """Until the time `due` or the budget's end; by default also once it gains no more."""
        method, decisions = self.method, len(line.grid.free)
        budget = method.evaluations or 1000 + 500 * decisions
        patience = math.inf if method.evaluations or method.rules else 60 * max(decisions, 1) ** 2
        best, since = math.inf, 0
        while line.state.evaluations < min(budget, since + patience) and not line.state.done:
            until = min(budget, line.state.evaluations + min(10 * decisions + 1, 100))
            self._plant.search(line.shots, line.grid, line.search, self._rng, until)
            objective = self.problem.sign * line.objective
            if line.violation > THRESHOLD or objective < best - 1e-6 * abs(objective):
                best = objective if line.violation <= THRESHOLD else math.inf
                since = line.state.evaluations
            if time.perf_counter() > due:
                break

    def _choose_integrator(self, shift: int) -> None:
        """By a few trials, as a start at rest hides stiffness."""
        costs = []
        for stiff in (False, True):
            line, steps = self._line(shift, stiff), 0
            rng = np.random.default_rng(0)
            while line.state.evaluations < 6 and not (line.state.done or self._plant.fallback):
                until = line.state.evaluations + 1
                self._plant.search(line.shots, line.grid, line.search, rng, until)
                steps += int(line.shots[0].steps[0])
            costs.append(
                (int(line.state.failed), steps and steps * self._model.work(line.shots[0]))
            )
        self._stiff = costs[1] < costs[0]

    def _line(self, shift: int, stiff: bool) -> Line:
        problem, plant, samples = self.problem, self._plant, len(self.mesh.samples)
        grid = self._grid()
        grid.rates[:] *= grid.points * self.mesh.gaps[0]  # a move is made within one sample
        point = (self._guess if self.last is None else self.last).copy()
        if self.last is not None and grid.points == samples:
            later = np.minimum(np.arange(samples) + shift, samples - 1)
            _values(grid, point)[:] = _values(grid, point)[:, later]
        self._start[problem.dynamics.x] = [state.value for state in problem.dynamics.states]
        scales = plant.outcome_scales([self._scales])
        search = new_search(grid, np.clip(point, grid.lower, grid.upper), scales)
        return Line(grid, search, plant.shots([self._scales], [self._start], [stiff]), None)

    def _read(self, line: Line, step: StepParameters) -> Plan:
        mesh, dynamics, grid = self.mesh, self.problem.dynamics, line.grid
        constants = constants_of(grid.phases[0], line.point)
        self.end, values = float(constants[0]), _values(grid, line.point).T
        points = np.zeros((*mesh.times.shape, dynamics.t + 1))
        points[..., dynamics.u] = values[mesh.interval][:, None]
        points[..., dynamics.w] = step.signals
        for k, (delay, source) in enumerate(zip(dynamics.delays, dynamics.sources, strict=True)):
            if source < dynamics.u.stop:
                late = mesh.basis(delay.delay / self.end) @ values[:, source - dynamics.u.start]
                points[..., dynamics.d.start + k] += late.reshape(mesh.times.shape)
        points[..., dynamics.p.start : dynamics.t] = constants[1:]
        points[..., dynamics.t] = mesh.times * self.end
        self._record(line, points)
        points = np.dstack([points, np.full(mesh.times.shape, self.end)])
        predict = partial(self.receding.prediction, points)
        inputs = points[mesh.samples, -1, dynamics.u]
        count = int(line.state.evaluations)
        return Plan(inputs, "finished", line.objective, count, predict, points.copy)

    def _record(self, line: Line, points: np.ndarray) -> None:
        """Fill in the states and the algebraics of the best point."""
        mesh, dynamics, plant = self.mesh, self.problem.dynamics, self._plant
        shots = line.shots
        if not plant.fallback:
            stops = np.maximum.accumulate(mesh.times.ravel().clip(2 * curves.COINCIDENT))
            shots = plant.shots([self._scales], [self._start], [self._stiff], [stops])
        plant.probe(shots, line.grid, line.point, self._rng)
        (shot,), carried = shots, dynamics.reduced.carried
        if plant.fallback:
            points[..., carried] = shot.run.at(mesh.edges * self.end, mesh.nodes)[..., carried]
        else:
            points[..., carried] = shot.record[:, : len(carried)].reshape(*mesh.times.shape, -1)
        dynamics.reduced.fill(points)
        self._start[dynamics.z] = points[mesh.samples[0], -1, dynamics.z]


def _values(grid: Grid, point: np.ndarray) -> np.ndarray:
    """A view of the controls' values, a row for each control."""
    return point[: len(grid.controls) * grid.points].reshape(len(grid.controls), grid.points)
