"""One phase as the search integrates it: compiled, or else through CVODES or IDAS."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly

from ...formulations.terms import START, bound_name
from ...timeseries import curves
from ..dae.sizes import AbsoluteJacobian
from ..functions import Evaluator, column
from ..problem.answer import at_time, cost_shares
from ..problem.ocp import HAIR, ContinuousOcp
from ..problem.scaling import Scales
from ..simulation.runs import SimulationInputs
from ..simulation.stepper import followed
from ..simulation.steps import StepWatch
from .compiled.grid import Grid
from .compiled.past import TERMS, Past
from .compiled.shooting import Shot
from .compiled.steppers import System
from .grids import constants_of, control_curve, controls_of, held_intervals, saturated

# A path constraint has a multiplier for each of so many parts of the horizon.
_CELLS = 20
# What rounding may do to an entry of the point, as a share of its size; less than the check allows.
_ERRORS = 1e-9
# An integration takes at most about so many steps, and a delay may force a tenth of them.
_MOST_STEPS = 20_000


def finite_bounds(problem: ContinuousOcp) -> list[tuple[int, int, float]]:
    """The bounds that the grid does not hold: the constraint, 1 above or -1 below, the bound."""
    return [
        (k, sign, bound)
        for k, each in enumerate(problem.all_constraints)
        for sign, bound in zip((-1, 1), each.bounds, strict=True)
        if np.isfinite(bound) and each.variable not in problem.dynamics.controls
    ]


def uncompilable(problem: ContinuousOcp) -> str | None:
    """Why machine code cannot follow a problem's delays, if it cannot."""
    dynamics = problem.dynamics
    if dynamics.free_lengths:
        return f"'{dynamics.free_lengths[0].name}' is a decision and the length of a delay"
    for delay in dynamics.delayed_states:
        if dynamics.index[delay.source] >= dynamics.x.stop:
            return f"'{delay.name}' delays an algebraic"
        if delay.delay * _MOST_STEPS / 10 < problem.horizon.upper:
            return f"the delay '{delay.name}' is very short"
    return None


class Place(NamedTuple):
    """Where a phase's results go in a point and in an outcome, as `Shot` describes."""

    phase: int
    slots: np.ndarray
    cells: int
    targets: np.ndarray


class PhaseModel:
    """The equations, costs and constraints of one phase, in the form that `Shot` describes.

    Later phases take over the values of `links` at its end.
    """

    def __init__(self, problem: ContinuousOcp, links: Sequence[ca.SX], tolerance: float) -> None:
        self.problem, self.links, self.tolerance = problem, column(links), tolerance
        bounds = finite_bounds(problem)
        self.paths = [each for each in bounds if problem.all_constraints[each[0]].over == "path"]
        self.others = [each for each in bounds if each not in self.paths]
        self.held = held_intervals(problem)
        self.stops = np.linspace(0, 1, (self.held or (_CELLS if self.paths else 1)) + 1)[1:]

    def compile(self, compiler: Callable[[ca.Function], Any]) -> None:
        """Make the machine code that a `shot` needs."""
        functions = self._functions()
        self._operations = [each.n_instructions() for each in functions]
        self._code = [compiler(each) for each in functions]

    @cached_property
    def evaluate_links(self) -> Evaluator:
        """Evaluates what later phases take over."""
        return Evaluator(self.problem.dynamics.point, self.links)

    def work(self, shot: Shot) -> float:
        """About how many operations one step takes."""
        size, (rates, jacobian, watch, *events) = len(shot.start), self._operations
        linear_algebra = jacobian + 100 * size + 10 * size**2 if shot.stiff else 0
        return 100 + 6 * rates + 30 * size + linear_algebra + watch * bool(shot.paths) + sum(events)

    def scenario(
        self, grid: Grid, phase: int, point: np.ndarray, algebraics: np.ndarray
    ) -> SimulationInputs:
        """What a point stands for in this phase."""
        problem, given = self.problem, constants_of(grid.phases[phase], point).copy()
        (end,), constants, states = np.split(given, [1, 1 + len(problem.dynamics.parameters)])
        controls = [control_curve(control, point) for control in controls_of(grid, phase)]
        if cut := saturated(problem):
            controls = problem.within_bounds(controls, cut, problem.own_tables(constants, end))
        start = np.append(states, algebraics)
        return problem.simulation_inputs(float(end), controls, constants, start)

    def shot(
        self, place: Place, scales: Scales, start: np.ndarray, stops: np.ndarray, stiff: bool
    ) -> Shot:
        """The means to integrate points that are like one whose x and z begin at `start`."""
        dynamics = self.problem.dynamics
        start, costs = start[dynamics.reduced.carried], self.problem.costs
        most = _MOST_STEPS + 20 * (len(stops) + len(self._edges) + self._steps.corners.numel())
        system, modes = self._system(scales, start, most), self._steps.switches.modes.numel()
        size, dae = len(system.y), bool(dynamics.reduced.kept)
        locator = self.problem.integrator.locator
        return Shot(
            *place,
            *self._timing(),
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
            most_steps=most,
            longest=min((each.delay for each in dynamics.delayed_states), default=np.inf),
            start=np.pad(start, (0, size - len(start))),
            states=len(dynamics.states),
            paths=len(self.paths),
            stops=stops,
            sampled=np.full(len(stops), self.problem.sampled),
            summed=np.array([cost.over == "samples" for cost in costs], dtype=bool),
            edges=self._edges,
            tables=self._tables,
            watched=np.zeros((3, self._results)),
            sources=np.array([source for source, _ in self._lines], dtype=np.int64),
            lags=np.array([lag for _, lag in self._lines], dtype=float),
            pieces=np.zeros(len(self._lines), dtype=np.int64),
            steps=np.zeros(1, dtype=np.int64),
            costs=np.zeros(len(costs)),
            record=np.zeros((len(stops), size)),
        )

    def _timing(self) -> tuple[int, np.ndarray, np.ndarray, float]:
        """A shot's `clock`, `times`, `timing` and `hair`."""
        problem, dynamics, times = self.problem, self.problem.dynamics, self.problem.point_times
        constraints = [problem.all_constraints[k] for k, _, _ in self.paths + self.others]
        terms: list[Any] = [*problem.costs, *constraints]
        timing = [
            np.searchsorted(times, each.time) if each.over == "point" else -1 for each in terms
        ]
        clock = 1 + dynamics.index[START] - dynamics.p.start if problem.start.free else 0
        hair = HAIR if problem.moving else 2 * curves.COINCIDENT
        return clock, np.append(times, np.inf), np.array(timing, dtype=np.int64), hair

    def _system(self, scales: Scales, start: np.ndarray, most_steps: int) -> System:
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
            past=self._past(most_steps),
        )

    def _past(self, most_steps: int) -> Past:
        delays, index = self.problem.dynamics.delayed_states, self.problem.dynamics.index
        return Past(
            first=self._first_mode - 3 * len(delays),
            lags=np.array([each.delay for each in delays], dtype=float),
            sources=np.array([index[each.source] for each in delays], dtype=np.int64),
            held=np.array([each.value is None for each in delays], dtype=float),
            marks=np.zeros(len(delays) + 1, dtype=np.int64),
            steps=np.empty((most_steps if delays else 0, 2 + TERMS * len(delays))),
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
        self._results = watched.numel()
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
        return column(rates), totals, column([*bodies[:costs], paths, others, reduced(self.links)])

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
        # These drive nothing, but the integration restarts where a delayed state feels a corner.
        lags = {variable.delay for variable in dynamics.delayed_states}
        self._lines += sorted({(k, lag + more) for k, lag in self._lines for more in lags})
        (lines, controls), since = _straight(len(self._lines), t), ca.SX.sym("since")
        recalled, states = _straight(len(dynamics.recalled), t)
        powers = [ca.SX.sym("power", len(table.c)) for table in tables]
        signals = [curves.horner(ca.vertsplit(p), t - since) for p in powers]
        inputs = controls[: len(index)] + signals
        for k in saturated(problem):
            for side, extreme in enumerate((ca.fmax, ca.fmin)):
                if entry := dynamics.index.get(bound_name(dynamics.controls[k].name, side)):
                    inputs[k] = extreme(inputs[k], inputs[entry - dynamics.u.start])
        pairs = zip(late, controls[len(index) :], strict=False)
        for k, value in [*pairs, *zip(dynamics.recalled, states, strict=True)]:
            inputs[k - dynamics.u.start] += value
        self.load(problem)
        return column([lines, since, *powers, recalled]), column(inputs)

    def load(self, problem: ContinuousOcp) -> None:
        """Give later shots the signals of a like problem, which are of the same degrees."""
        self.problem, tables = problem, problem.tables
        starts = np.unique(np.concatenate([[0.0], *(table.x[:-1] for table in tables)]))
        self._edges = np.append(starts[1:], np.inf)
        self._tables = np.column_stack([starts, *(_taylor(table, starts) for table in tables)])


def _straight(count: int, t: ca.SX) -> tuple[ca.SX, list[ca.SX]]:
    """Symbols for a time, a value and a slope of each of some lines, and the lines."""
    symbols = [ca.SX.sym("line", 3) for _ in range(count)]
    return column(symbols), [each[1] + each[2] * (t - each[0]) for each in symbols]


def _taylor(table: PPoly, starts: np.ndarray) -> np.ndarray:
    """The table's polynomials about each of `starts`, highest power first."""
    orders = np.arange(len(table.c))
    terms = np.column_stack([table(starts, order) for order in orders])
    return (terms / np.cumprod(np.maximum(orders, 1)))[:, ::-1]


class Sundials:
    """Does what `shooting.shoot` does, with CVODES or IDAS."""

    def __init__(
        self, model: PhaseModel, place: Place, scales: Scales, start: np.ndarray, stops: np.ndarray
    ) -> None:
        self.model, self.place, self.sizes, self.stops = model, place, scales.sizes, stops
        self.algebraics = start[model.problem.dynamics.z]

    def __call__(self, grid: Grid, point: np.ndarray, outcome: np.ndarray) -> bool:
        model, problem, (phase, slots, cells, targets) = self.model, self.model.problem, self.place
        if not phase:
            outcome[:cells] = 0.0
        scenario = model.scenario(grid, phase, point, self.algebraics)
        stops = self.stops * scenario.end
        times = problem.point_times - problem.clock_start(scenario.parameters)
        edges = np.append(stops, times.clip(0, scenario.end))
        self.run = run = problem.integrator.quick(scenario, edges, self.sizes, model.tolerance)
        if run.failure:
            return False
        self.costs = cost_shares(problem, run, stops).sum(axis=0)
        outcome[0] += self.costs.sum()
        bodies = run.values(problem.evaluate_constraints)
        for slot, (k, sign, bound) in zip(slots, model.others, strict=True):
            each = problem.all_constraints[k]
            if each.over == "integral":
                value = run.integrals(bodies[..., k]).sum()
            else:
                at = at_time(problem, run, each.time)[1] if each.over == "point" else run.flat[-1]
                value = problem.evaluate_constraints(at)[k]
            outcome[slot] += sign * (value - bound)
        paths = np.full((len(stops), len(model.paths)), -np.inf)
        cell = curves.locate(np.append(0, stops), run.edges)
        for j, (k, sign, bound) in enumerate(model.paths):
            np.maximum.at(paths[:, j], cell, (sign * (bodies[..., k] - bound)).max(axis=1))
        outcome[cells : cells + paths.size] = paths.ravel()
        taken = model.evaluate_links(run.flat[-1])
        point[grid.phases["end"][targets[:, 0]] + targets[:, 1]] = taken
        return bool(np.isfinite(taken).all())
