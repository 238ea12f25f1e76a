"""Planning by ICRS/DS, compiled once, from the last plan shifted."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from ...controllers.base import Plan, StepError
from ...formulations.mesh import Mesh
from ...timeseries import curves
from ..problem.check import THRESHOLD
from ..problem.ocp import Program
from ..problem.planning import Numbers, first_guess, load, prediction
from .adaptive import search_adaptively
from .grid import Grid, make_grid, refuse_unsuited, to_point, values_of
from .lines import Line, new_search
from .paper import search_as_published
from .plant import Plant
from .settings import ICRS


class SearchPlanner:
    """Plans one constant value for each of the mesh's control intervals."""

    def __init__(self, program: Program, mesh: Mesh, method: ICRS, numbers: Numbers) -> None:
        refuse_unsuited(program, equalities=method.rules is None)
        self.program, self.mesh, self.method = program, mesh, method
        guess, _, self._scales = first_guess(program, mesh, numbers)
        self._start = guess.flat[0, : program.dynamics.z.stop]
        self._grid = grid = make_grid(program, 2, False, mesh.knots)
        self._guess = to_point(grid, guess.scenario, len(program.dynamics.states))
        self._limits, self._rules = list(program.limits), (method.rules,) if method.rules else ()
        self._compile({})
        self.reset()
        self._choose_integrator(numbers)

    def reset(self) -> None:
        """Forget the last answer."""
        self.last: np.ndarray | None = None

    def plan(self, numbers: Numbers) -> Plan:
        """The best inputs found within the evaluations and the time allowed."""
        began, method = time.perf_counter(), self.method
        if self.last is None:
            self._rng = np.random.default_rng(method.seed)
        line = self._line(numbers, self._stiff)
        # The search must be able to hand over its best point within the limit.
        due = began + 0.8 * (method.time_limit or math.inf)
        self._search_on(line, due)
        if line.state.failed > line.state.evaluations / 3:  # the plant may have become stiff
            self._choose_integrator(numbers)
            line = self._line(numbers, self._stiff)
            self._search_on(line, due)
        if line.violation < math.inf:
            self.last = line.point.copy()
        if time.perf_counter() - began > (method.time_limit or math.inf):
            raise StepError(
                "time_limit", f"It took longer than the limit of {method.time_limit:g} s."
            )
        if line.state.failed >= line.state.evaluations - 1 > 0:
            raise StepError("failed", "No trial could be integrated. Narrow the inputs' bounds.")
        if not line.violation <= (0.0 if method.rules else THRESHOLD):
            raise StepError(
                "infeasible",
                f"None of {line.state.evaluations} points met the limits. "
                "Relax one, or make it a soft constraint.",
            )
        return self._read(line, numbers)

    def _search_on(self, line: Line, due: float) -> None:
        """Until the time `due` or the budget's end; by default also once it gains no more."""
        method, decisions = self.method, len(line.grid.free)
        budget = method.evaluations or 1000 + 500 * decisions
        patience = math.inf if method.evaluations or method.rules else 60 * max(decisions, 1) ** 2
        best, since = math.inf, 0
        while line.state.evaluations < min(budget, since + patience) and not line.state.done:
            self._run(line, min(budget, line.state.evaluations + min(10 * decisions + 1, 100)))
            objective = self.program.terms.sign * line.objective
            if line.violation > THRESHOLD or objective < best - 1e-6 * abs(objective):
                best = objective if line.violation <= THRESHOLD else math.inf
                since = line.state.evaluations
            if time.perf_counter() > due:
                break

    def _compile(self, bounds: dict[str, tuple[float, float]]) -> None:
        """The limits are numbers in the machine code, so changing one compiles the model again."""
        program = self.program
        for k, limit in enumerate(self._limits):
            lower, upper = bounds.get(
                limit.name.removeprefix("bounds of "), (limit.lower, limit.upper)
            )
            program.limits[k] = replace(limit, lower=lower, upper=upper)
        self._plant, self._bounds = Plant(program, self.method.tolerance), dict(bounds)
        self._search = self._plant.runner(search_as_published if self._rules else search_adaptively)

    def _choose_integrator(self, numbers: Numbers) -> None:
        """By a few trials, as a start at rest hides stiffness."""
        costs = []
        for stiff in (False, True):
            line, steps = self._line(numbers, stiff), 0
            rng = np.random.default_rng(0)
            while line.state.evaluations < 6 and not (line.state.done or self._plant.fallback):
                until = int(line.state.evaluations) + 1
                self._search(line.shot, line.grid, line.search, rng, until, *self._rules)
                steps += int(line.shot.steps[0])
            costs.append((int(line.state.failed), steps and steps * self._plant.work(line.shot)))
        self._stiff = costs[1] < costs[0]

    def _run(self, line: Line, until: int) -> None:
        self._search(line.shot, line.grid, line.search, self._rng, int(until), *self._rules)

    def _line(self, numbers: Numbers, stiff: bool) -> Line:
        program = self.program
        load(program, self.mesh, numbers)
        if numbers.bounds != self._bounds:
            self._compile(numbers.bounds)
        grid, plant = self._grid_of(numbers), self._plant
        point = (self._guess if self.last is None else self.last).copy()
        if self.last is not None and grid.pieces == len(self.mesh.samples):
            later = np.minimum(np.arange(grid.pieces) + numbers.shift, grid.pieces - 1)
            values_of(grid, point)[:] = values_of(grid, point)[:, later]
        plant.set_tables(program.tables + program.known_parts)
        self._start[program.dynamics.x] = numbers.state
        scales = plant.outcome_scales(self._scales, plant.stops)
        search = new_search(grid, np.clip(point, grid.lower, grid.upper), scales)
        return Line(grid, search, plant.shot(self._scales, self._start, plant.stops, stiff), None)

    def _grid_of(self, numbers: Numbers) -> Grid:
        program, grid = self.program, self._grid
        lower, upper = grid.lower.copy(), grid.upper.copy()
        for name, k in program.control_index.items():
            if name in numbers.bounds:
                values_of(grid, lower)[k], values_of(grid, upper)[k] = numbers.bounds[name]
        given = np.append(numbers.parameters, numbers.state)
        fixed = lower[grid.end + 1 :] == upper[grid.end + 1 :]
        lower[grid.end + 1 :][fixed] = upper[grid.end + 1 :][fixed] = given[fixed]
        weights, rates = np.zeros(grid.controls), np.tile([-math.inf, math.inf], (grid.controls, 1))
        for move, weight in zip(program.terms.moves, numbers.move_weights, strict=True):
            weights[program.control_index[move.control]] += program.terms.sign * weight
        for rate in program.terms.rates:
            k = program.control_index[rate.control]
            down, up = numbers.bounds.get(rate.name, (rate.lower, rate.upper))
            rates[k] = max(rates[k, 0], down), min(rates[k, 1], up)
        rates *= grid.pieces / len(self.mesh.samples)  # a block's move is made within one sample
        free, applied = np.flatnonzero(lower < upper), numbers.applied.copy()
        return grid._replace(
            lower=lower, upper=upper, free=free, in_force=applied, weights=weights, rates=rates
        )

    def _read(self, line: Line, numbers: Numbers) -> Plan:
        mesh, dynamics, grid = self.mesh, self.program.dynamics, line.grid
        self.end, values = float(line.point[grid.end]), values_of(grid, line.point).T
        points = np.zeros((*mesh.times.shape, dynamics.t + 1))
        points[..., dynamics.u] = values[mesh.interval][:, None]
        points[..., dynamics.w] = numbers.given
        for k, (delay, source) in enumerate(zip(dynamics.delays, dynamics.sources, strict=True)):
            if source < dynamics.u.stop:
                late = mesh.basis(delay.delay / self.end) @ values[:, source - dynamics.u.start]
                points[..., dynamics.d.start + k] += late.reshape(mesh.times.shape)
        points[..., dynamics.p.start : dynamics.t] = line.point[grid.end + 1 :]
        points[..., dynamics.t] = mesh.times * self.end
        self._record(line, points)
        points = np.dstack([points, np.full(mesh.times.shape, self.end)])
        predict = partial(prediction, self.program, mesh, points)
        inputs = points[mesh.samples, -1, dynamics.u]
        count = int(line.state.evaluations)
        return Plan(inputs, "finished", line.objective, count, predict, points.copy)

    def _record(self, line: Line, points: np.ndarray) -> None:
        """Fill in the states and the algebraics of the best point."""
        mesh, dynamics, plant = self.mesh, self.program.dynamics, self._plant
        stops = np.maximum.accumulate(mesh.times.ravel().clip(2 * curves.COINCIDENT))
        search = new_search(line.grid, line.point, plant.outcome_scales(self._scales, stops))
        shot = (
            line.shot
            if plant.fallback
            else plant.shot(self._scales, self._start, stops, self._stiff)
        )
        self._run(Line(line.grid, search, shot, None), 1)
        carried = dynamics.reduced.carried
        if plant.fallback:
            points[..., carried] = shot.run.at(mesh.edges * self.end, mesh.nodes)[..., carried]
        else:
            points[..., carried] = shot.record[:, : len(carried)].reshape(*mesh.times.shape, -1)
        dynamics.reduced.fill(points)
        self._start[dynamics.z] = points[mesh.samples[0], -1, dynamics.z]
