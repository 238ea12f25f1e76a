"""A problem as the search integrates it: compiled, or else through CVODES or IDAS."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly

from ...formulations.terms import bound_name
from ...timeseries import curves
from ..dae.sizes import AbsoluteJacobian
from ..functions import column
from ..problem.answer import cost_shares
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import Scales
from ..simulation.runs import SimulationInputs
from ..simulation.stepper import followed
from ..simulation.steps import StepWatch
from .adaptive import search_adaptively
from .grid import Grid, control_curves, held_intervals, saturated
from .lines import new_search
from .paper import search_as_published
from .settings import SearchSettings
from .shooting import Shot
from .steppers import System
from .trials import Search

# A path constraint has a multiplier for each of so many parts of the horizon.
_CELLS = 20
# What rounding may do to an entry of the point, as a share of its size; less than the check allows.
_ERRORS = 1e-9


def finite_bounds(problem: ContinuousOcp) -> list[tuple[int, int, float]]:
    """The bounds that the grid does not hold: the constraint, 1 above or -1 below, the bound."""
    return [
        (k, sign, bound)
        for k, each in enumerate(problem.all_constraints)
        for sign, bound in zip((-1, 1), each.bounds, strict=True)
        if np.isfinite(bound) and each.variable not in problem.dynamics.controls
    ]


class Plant:
    """The equations, costs and constraints of a problem, in the form that `Shot` describes.

    `fallback` says why they are not compiled, and is None if they are.
    """

    def __init__(self, problem: ContinuousOcp, settings: SearchSettings) -> None:
        self.problem, self._rules = problem, settings.rules
        self.tolerance = float(settings.tolerance)
        self.bounds = bounds = finite_bounds(problem)
        self.paths = [each for each in bounds if problem.all_constraints[each[0]].over == "path"]
        self.others = [each for each in bounds if each not in self.paths]
        self.held = held_intervals(problem)
        self.stops = np.linspace(0, 1, (self.held or (_CELLS if self.paths else 1)) + 1)[1:]
        self.fallback: str | None = None
        began = time.perf_counter()
        try:
            from . import machine
        except ImportError as error:
            self.fallback = f"numba cannot be imported ({error})"
        else:
            self._run_compiled = machine.run_compiled
            try:
                functions = self._functions()
                self._operations = [each.n_instructions() for each in functions]
                self._code = [machine.compile_model(each) for each in functions]
            except machine.CompileError as error:
                self.fallback = str(error)
        self.compile_seconds = time.perf_counter() - began

    def search(self, shot: Any, grid: Grid, search: Search, rng: Any, until: int) -> None:
        """Search on until the evaluation count `until`."""
        function: Callable = search_as_published if self._rules else search_adaptively
        if not self.fallback:
            function = partial(self._run_compiled, function)
        function(shot, grid, search, rng, int(until), *[self._rules] * bool(self._rules))

    def probe(self, shot: Any, grid: Grid, point: np.ndarray, stops: np.ndarray, rng: Any) -> bool:
        """Integrate one point, which leaves its results in `shot`. Returns whether it could."""
        outcomes = 2 + len(self.others) + len(self.paths) * len(stops)
        search = new_search(grid, point, np.ones(outcomes))
        self.search(shot, grid, search, rng, 1)
        return not search.state[0].failed

    def work(self, shot: Shot) -> float:
        """About how many operations one step takes."""
        size, (rates, jacobian, watch, *events) = len(shot.start), self._operations
        linear_algebra = jacobian + 100 * size + 10 * size**2 if shot.stiff else 0
        return 100 + 6 * rates + 30 * size + linear_algebra + watch * bool(shot.paths) + sum(events)

    def scenario(self, grid: Grid, point: np.ndarray, algebraics: np.ndarray) -> SimulationInputs:
        """What a point stands for."""
        first = len(point) - len(self.problem.dynamics.states)
        start = np.append(point[first:], algebraics)
        end, constants = float(point[grid.end]), point[grid.end + 1 : first].copy()
        controls = self.problem.within_bounds(control_curves(grid, point), saturated(self.problem))
        return self.problem.simulation_inputs(end, controls, constants, start)

    def outcome_scales(self, scales: Scales, stops: np.ndarray) -> np.ndarray:
        """The size of each entry of an outcome."""
        others = [scales.constraints[k] for k, _, _ in self.others]
        paths = [scales.constraints[k] for k, _, _ in self.paths]
        return np.array([self.problem.sign * scales.gain, *others, *paths * len(stops), 1.0])

    def shot(self, scales: Scales, start: np.ndarray, stops: np.ndarray, stiff: bool) -> Any:
        """The means to integrate points that are like one whose x and z begin at `start`."""
        dynamics = self.problem.dynamics
        if self.fallback:
            return _Sundials(self, scales.sizes, start[dynamics.z])
        start, costs = start[dynamics.reduced.carried], self.problem.costs
        system, modes = self._system(scales, start), self._steps.switches.modes.numel()
        size, dae = len(system.y), bool(dynamics.reduced.kept)
        locator, corners = self.problem.integrator.locator, self._steps.corners.numel()
        return Shot(
            system=system,
            watch=self._code[2].address,
            events=self._code[3].address if self._code[3:] else 0,
            ends=np.zeros(2 * size + 1),
            verdict=np.zeros(2 + modes),
            modes=system.arguments[self._first_mode : self._first_mode + modes],
            on_states=locator.on_states if locator else np.zeros(0, dtype=bool),
            fresh=self._steps.integrals.numel(),
            stiff=stiff or dae,
            dae=dae,
            most_steps=20_000 + 20 * (len(stops) + len(self._edges) + corners),
            start=np.pad(start, (0, size - len(start))),
            states=len(dynamics.states),
            paths=len(self.paths),
            stops=stops,
            sampled=np.full(len(stops), self.problem.sampled),
            summed=np.array([cost.over == "samples" for cost in costs], dtype=bool),
            edges=self._edges,
            tables=self._tables,
            watched=np.zeros((3, len(costs) + len(self.paths) + len(self.others))),
            sources=np.array([source for source, _ in self._lines], dtype=np.int64),
            lags=np.array([lag for _, lag in self._lines], dtype=float),
            pieces=np.zeros(len(self._lines), dtype=np.int64),
            steps=np.zeros(1, dtype=np.int64),
            costs=np.zeros(len(costs)),
            record=np.zeros((len(stops), size)),
        )

    def _system(self, scales: Scales, start: np.ndarray) -> System:
        dynamics = self.problem.dynamics
        sizes = scales.sizes[dynamics.reduced.carried]
        floor = 1e-2 * np.append(sizes, self._integral_sizes(scales))
        # While a state grows from a tiny seed, an error that is small for its size is not small.
        seeds = np.flatnonzero(start[dynamics.x])
        floor[seeds] = np.minimum(floor[seeds], np.abs(start[seeds]))
        size, arguments = len(floor), np.zeros(self._arguments)
        algebraic = np.zeros(size, dtype=bool)
        algebraic[dynamics.x.stop : len(start)] = True
        first = self._first_mode + self._steps.switches.modes.numel()
        arguments[first : first + len(scales.sizes)] = _ERRORS * scales.sizes
        return System(
            rates=self._code[0].address,
            jacobian=self._code[1].address,
            rows=self._entries[0],
            columns=self._entries[1],
            algebraic=algebraic,
            tolerance=self.tolerance,
            floor=floor,
            arguments=arguments,
            y=np.zeros(size),
            new=np.zeros(size),
            stages=np.zeros((7, size)),
            entries=np.zeros(len(self._entries[0])),
            matrix=np.zeros((size, size + 1)),
            pivots=np.zeros(size, dtype=np.int64),
        )

    def _integral_sizes(self, scales: Scales) -> np.ndarray:
        """Of the terms that are integrated, then of the switching functions that are."""
        end = scales.sizes[self.problem.dynamics.t]
        sizes = [scales.objective] * len(self.problem.costs)
        for constraint, size in zip(self.problem.all_constraints, scales.constraints, strict=True):
            sizes.append(size if constraint.over == "integral" else 100 * size * end)
        found = np.array(sizes)[self._integrated]
        if self._steps.integrals.numel():
            typical = np.append(scales.sizes, np.ones(len(self._steps.switches)))
            spans = self._switching(np.outer([0.3, 0.55, 0.9], typical)) @ typical
            found = np.append(found, end * np.where(spans > 0, spans, 1.0))
        return found

    def _functions(self) -> list[ca.Function]:
        """The rates, their Jacobian, what is watched, and the events if there can be any."""
        dynamics, steps = self.problem.dynamics, StepWatch(self.problem.integrator)
        self._steps, self._switching = steps, AbsoluteJacobian(steps.inputs, steps.integrands)
        t, end = dynamics.point[dynamics.t], ca.SX.sym("end")
        rates, totals, watched = self._terms(end)
        y = column([dynamics.point[dynamics.reduced.carried], totals, steps.integrals])
        drives, inputs = self._inputs(t)
        given = dynamics.point[dynamics.u.start : dynamics.w.stop, :]
        rates, watched = ca.substitute([rates, watched], [given], [inputs])
        jacobian = ca.jacobian(rates, column([y, t]))
        self._entries = np.array(jacobian.sparsity().get_triplet(), dtype=np.int64)
        constants = dynamics.point[dynamics.p.start : dynamics.t]
        arguments = column([drives, steps.switches.modes, steps.errors, end, constants])
        self._first_mode, self._arguments = drives.numel(), arguments.numel()
        parts = [(t, y, each) for each in (rates, column(jacobian.nonzeros()), watched)]
        if not (events := column([steps.verdict(), steps.readings])).is_constant():
            parts.append(self._over_a_step(events, y, inputs))
        return [
            ca.Function("model", [time, values, arguments], [ca.densify(each)], {"cse": True})
            for time, values, each in parts
        ]

    def _terms(self, end: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The rates of y, symbols for the terms' integrals, and what is watched."""
        problem, dynamics, steps = self.problem, self.problem.dynamics, self._steps
        terms: list[Any] = [*problem.costs, *problem.all_constraints]
        reduced, switches, count = dynamics.reduced, steps.switches, len(dynamics.reduced.carried)
        rows = [dynamics.ode, dynamics.algebra[reduced.rows, :], *(term.body for term in terms)]
        held = ca.vertsplit(followed(dynamics, switches, column(rows), steps.errors))
        bodies = ca.vertsplit(reduced(column(rows[2:])))
        # Integrating a nonlinear path constraint makes the steps short enough to follow it.
        self._integrated = [
            k
            for k, term in enumerate(terms)
            if term.over == "integral"
            or (term.over == "path" and not ca.is_linear(bodies[k], dynamics.point))
        ]
        rates = [*held[:count], *(held[count + k] for k in self._integrated), steps.integrands]
        totals = ca.SX.sym("total", len(self._integrated))
        for k, term in enumerate(terms):  # what counts at one instant counts as it is written
            if term.over == "integral":
                bodies[k] = totals[self._integrated.index(k)]
            elif term.over == "path":
                bodies[k] = held[count + k]
        costs, t = len(problem.costs), dynamics.point[dynamics.t]
        paths, others = (
            column([sign * (bodies[costs + k] - bound) for k, sign, bound in each])
            for each in (self.paths, self.others)
        )
        if ca.depends_on(paths, switches.modes):
            at_an_end = ca.logic_or(t < _ERRORS * end, t >= end)
            modes = steps.instant(np.flatnonzero(problem.scheduled).tolist(), at_an_end)
            instant = ca.substitute(paths, switches.modes, modes)
            paths = ca.if_else(instant > paths, instant, paths)
        return column(rates), totals, column([*bodies[:costs], paths, others])

    def _over_a_step(self, events: ca.SX, y: ca.SX, inputs: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The time after a step, the `ends` of that step, and expressions of it in those terms."""
        dynamics, steps = self.problem.dynamics, self._steps
        given = list(range(dynamics.u.start, dynamics.w.stop))
        t, later = dynamics.point[dynamics.t], steps.later[dynamics.t]
        carried, count = dynamics.reduced.carried, len(dynamics.reduced.carried)
        unused = ca.SX.sym("unused", y.numel() - count)
        ends = [steps.later[carried], y[count:, :], y[:count], unused, t]
        fixed = list(range(dynamics.p.start, dynamics.t))
        fixed += range(dynamics.t + 1, steps.inputs.numel())
        old = column([steps.inputs[given, :], steps.later[given, :], steps.later[fixed, :]])
        new = column([inputs, ca.substitute(inputs, t, later), steps.inputs[fixed, :]])
        return later, column(ends), ca.substitute(events, old, new)

    def _inputs(self, t: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The system's first arguments, and the controls and signals in terms of them."""
        problem, dynamics = self.problem, self.problem.dynamics
        tables, index = problem.tables, problem.control_index
        late = {k: v for k, v in enumerate(dynamics.delays, dynamics.d.start) if v.source in index}
        self._lines = [(k, 0.0) for k in index.values()]
        self._lines += [(index[variable.source], variable.delay) for variable in late.values()]
        lines, since = ca.SX.sym("line", 3, len(self._lines)), ca.SX.sym("since")
        controls = ca.horzsplit(lines[1, :] + lines[2, :] * (t - lines[0, :])) if index else []
        powers = [ca.SX.sym("power", len(table.c)) for table in tables]
        signals = [curves.horner(ca.vertsplit(p), t - since) for p in powers]
        inputs = controls[: len(index)] + signals
        for k in saturated(problem):
            for side, extreme in enumerate((ca.fmax, ca.fmin)):
                if entry := dynamics.index.get(bound_name(dynamics.controls[k].name, side)):
                    inputs[k] = extreme(inputs[k], inputs[entry - dynamics.u.start])
        for k, control in zip(late, controls[len(index) :], strict=True):
            inputs[k - dynamics.u.start] += control
        self.load(problem)
        return column([ca.vec(lines), since, *powers]), column(inputs)

    def load(self, problem: ContinuousOcp) -> None:
        """Give later shots the signals of a like problem, which are of the same degrees."""
        self.problem, tables = problem, problem.tables
        starts = np.unique(np.concatenate([[0.0], *(table.x[:-1] for table in tables)]))
        self._edges = np.append(starts[1:], np.inf)
        self._tables = np.column_stack([starts, *(_taylor(table, starts) for table in tables)])


def _taylor(table: PPoly, starts: np.ndarray) -> np.ndarray:
    """The table's polynomials about each of `starts`, highest power first."""
    orders = np.arange(len(table.c))
    terms = np.column_stack([table(starts, order) for order in orders])
    return (terms / np.cumprod(np.maximum(orders, 1)))[:, ::-1]


class _Sundials:
    """Does what `shooting.shoot` does, with CVODES or IDAS."""

    def __init__(self, plant: Plant, sizes: np.ndarray, algebraics: np.ndarray) -> None:
        self.plant, self.sizes, self.algebraics = plant, sizes, algebraics

    def __call__(self, grid: Grid, point: np.ndarray, outcome: np.ndarray) -> bool:
        plant, problem = self.plant, self.plant.problem
        scenario = plant.scenario(grid, point, self.algebraics)
        stops = plant.stops * scenario.end
        self.run = run = problem.integrator.quick(scenario, stops, self.sizes, plant.tolerance)
        if run.failure:
            return False
        self.costs = cost_shares(problem, run, stops).sum(axis=0)
        bodies, excesses = run.values(problem.evaluate_constraints), []
        last = problem.evaluate_constraints(run.flat[-1])
        for k, sign, bound in plant.others:
            final = problem.all_constraints[k].over == "final"
            value = last[k] if final else run.integrals(bodies[..., k]).sum()
            excesses.append(sign * (value - bound))
        paths = np.full((len(stops), len(plant.paths)), -np.inf)
        cell = curves.locate(np.append(0, stops), run.edges)
        for j, (k, sign, bound) in enumerate(plant.paths):
            np.maximum.at(paths[:, j], cell, (sign * (bodies[..., k] - bound)).max(axis=1))
        outcome[:-1] = [self.costs.sum(), *excesses, *paths.ravel()]
        return True
