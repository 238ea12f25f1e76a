"""A segment: a problem on a mesh becomes a part of a nonlinear program, and back."""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...formulations.mesh import Mesh
from ...formulations.moves import move_bounds, move_pairs, move_scales
from ...formulations.terms import Constraint, Cost
from ...models.structure import Variable
from ...timeseries import curves
from ..dae.switches import Modes, evaluate
from ..functions import finite
from ..nlp.assembly import Kernel, Nlp
from ..nlp.ipopt import Result
from ..problem.answer import Answer, with_costs
from ..problem.ocp import bodies
from ..problem.scaling import Scales
from ..simulation.past import with_delayed_states
from ..simulation.runs import Run
from .delays import link_delayed_controls, tie_delayed_states
from .transcription import Bound, Transcription

# Bounds on states and constraints give way by this share of their size, so that IPOPT has an
# interior even where a state rests on its bound. Those on controls do not give way.
GIVE = 1e-9


class Segment:
    """A problem on one mesh, as a part of a nonlinear program. It knows nothing of the others.

    `places[k, j]` holds the quantities of one node. `weight` multiplies its share of the objective.
    If `elastic`, that is the constraints' violation in place of the cost.
    """

    modes: Modes | None = None  # of each element

    def __init__(
        self,
        nlp: Nlp,
        source: Transcription,
        mesh: Mesh,
        guess: Run,
        scales: Scales,
        weight: float = 1.0,
        elastic: bool = False,
    ) -> None:
        self.nlp, self.source, self.mesh, self.scales = nlp, source, mesh, scales
        self.problem, self.dynamics = source.problem, source.problem.dynamics
        self.weight, self.elastic = weight, elastic
        self.bounds: list[Bound] = []
        # Quantities that hold an entry of the problem's parameters, and that entry.
        self.holders: list[tuple[np.ndarray, int]] = []
        self.guess_end = guess.edges[-1]
        self.guess_start = self.problem.clock_start(guess.scenario.parameters)
        start = guess.at(mesh.edges * self.guess_end, mesh.nodes)
        dynamics, sizes = self.dynamics, scales.sizes
        self.places = places = np.empty((*mesh.times.shape, source.inputs.numel()), dtype=int)
        self._unknowns: list[np.ndarray] = []
        places[..., dynamics.x] = self._states(start)
        places[..., dynamics.z] = self._bounded(dynamics.z, start, mesh.times)
        places[..., dynamics.u] = self._controls(start[..., dynamics.u], sizes[dynamics.u])
        self._place_given()
        places[..., dynamics.x0] = places[0, 0, dynamics.x]
        self._place_time()
        self.final = places[-1, -1].copy()
        parameters = self.problem.parameters
        for k, p in enumerate(dynamics.parameters, dynamics.p.start):
            if p.linked:
                self.final[k] = places[..., k] = self.nlp.chosen(
                    -np.inf, np.inf, start[0, 0, k], sizes[k]
                )
            elif p.free:
                chosen = self._constant(p.name, p.free, start[0, 0, k], sizes[k])
                self.final[k] = places[..., k] = chosen
            else:  # with a quantity at each node, the gradient tells when a parameter matters
                entry = parameters.constants.start + k - dynamics.p.start
                self.final[k] = self._hold(entry)
                places[..., k] = self._hold(entry, mesh.times.shape)
        self.flat, self.times = places.reshape(-1, places.shape[-1]), mesh.times.ravel()
        # What a link can tie at the start. For a control that is its input in force, if linked.
        self.initial = self.flat[0].copy()
        for k, u in enumerate(dynamics.controls, dynamics.u.start):
            if u.linked:
                self.initial[k] = self.nlp.chosen(-np.inf, np.inf, start[0, 0, k], sizes[k])
        self.first_weights: list[tuple[int, int]] = []  # each with its control
        self.add_dynamics()
        tie_delayed_states(nlp, source, mesh, places, start, scales)
        self.add_constraints()
        self.add_rates()
        if not elastic:
            self.add_costs()

    def _hold(self, entry: int, shape: tuple[int, ...] = ()) -> np.ndarray:
        quantities = self.nlp.quantities(np.full(shape, self.problem.parameters.values[entry]))
        self.holders.append((quantities, entry))
        return quantities

    def _place_time(self) -> None:
        horizon = self.problem.horizon
        free = (horizon.lower, horizon.upper) if horizon.free else None
        self.places[..., self.dynamics.t] = self.nlp.quantities(self.mesh.times)
        self.places[..., -1] = self._constant("horizon", free, self.guess_end, self._time_scale)

    @property
    def _time_scale(self) -> float:
        return max(self.guess_end, self.scales.shortest)

    def _start(self, places: np.ndarray) -> np.ndarray:
        """Some quantities' values at the guess."""
        return self.nlp.values(self.nlp.variables.start, places)

    def _place_given(self) -> None:
        """The signals, and the delayed inputs."""
        mesh, problem, dynamics = self.mesh, self.problem, self.dynamics
        for k, table in enumerate(problem.tables, dynamics.w.start):
            values = curves.inside(table, mesh.edges * problem.horizon.guess, mesh.nodes)
            self.places[..., k] = self.nlp.quantities(values)
        link_delayed_controls(self.nlp, problem, mesh, self.places, self.decisions)

    def _constant(
        self, name: str, free: tuple[float, float] | None, value: float, size: float
    ) -> np.ndarray:
        if not free:
            return self.nlp.quantities(np.array(value))
        place = np.array(self.nlp.variables.size)
        self.bounds.append(Bound(Variable(name, "constant", value, free), place, np.inf))
        return self.nlp.chosen(*free, value, size)

    def _bounded(self, part: slice, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Decisions for the states or the algebraics, at nodes with these times."""
        variables, sizes = self.dynamics.variables[part], self.scales.sizes[part]
        lower, upper = np.array([variable.bounds for variable in variables]).reshape(-1, 2).T
        if part == self.dynamics.x:
            lower = np.maximum(lower, self.source.floors)
        give = (np.inf if self.elastic else GIVE) * sizes
        first = self.nlp.variables.size + len(variables) * np.arange(times.size)
        self._unknowns.append(first[:, None] + np.arange(len(variables)))
        for k, variable in enumerate(variables):
            self.bounds.append(Bound(variable, first + k, times.ravel()))
        return self.nlp.chosen(lower - give, upper + give, start[..., part], sizes)

    def _states(self, start: np.ndarray) -> np.ndarray:
        places = np.empty(start[..., self.dynamics.x].shape, dtype=int)
        for k, x in enumerate(self.dynamics.states):
            value, size = start[0, 0, k] if x.free else x.value, self.scales.sizes[k]
            if self.source.parametric:
                # As the first decisions, held by their bounds, they can be set after condensing.
                places[0, 0, k] = self.nlp.chosen(value, value, value, size)
            elif x.linked:
                give = (np.inf if self.elastic else GIVE) * size
                self.bounds.append(Bound(x, np.array([self.nlp.variables.size]), np.zeros(1)))
                places[0, 0, k] = self.nlp.chosen(
                    x.bounds[0] - give, x.bounds[1] + give, value, size
                )
            else:
                places[0, 0, k] = self._constant(f"{x.name}(0)", x.free, value, size)
        places[:, 1:] = self._bounded(self.dynamics.x, start[:, 1:], self.mesh.times[:, 1:])
        places[1:, 0] = places[:-1, -1]
        return places

    def _controls(self, start: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        mesh, controls = self.mesh, self.dynamics.controls
        lower, upper = np.array([control.bounds for control in controls]).reshape(-1, 2).T
        values = start.reshape(mesh.times.size, -1)
        if mesh.controls == "constant":
            weighted = mesh.basis().T * mesh.weights_over("integral").ravel()
            first = (weighted @ values) / weighted.sum(axis=1)[:, None]
        else:
            first = values[mesh.decision_nodes]
        self.decisions = self.nlp.variables.size + np.arange(first.size).reshape(first.shape)
        self.controls = self.nlp.chosen(lower, upper, first, sizes)
        places, basis = self.nlp.quantities(np.zeros(values.shape)), mesh.basis().tocoo()
        for control, decisions in zip(controls, self.decisions.T, strict=True):
            times = mesh.times.ravel()[mesh.decision_nodes]
            self.bounds.append(Bound(control, decisions, times))
        self.nlp.link(places[basis.row], self.decisions[basis.col], basis.data[:, None])
        return places.reshape(start.shape)

    def add_dynamics(self) -> None:
        """The collocation equations, and the algebraic equations at every node."""
        nlp, mesh, dynamics = self.nlp, self.mesh, self.dynamics
        count = mesh.points + 1  # the nodes that define a state's polynomial
        states, sizes = self.places[..., dynamics.x], self.scales.sizes[dynamics.x]
        self.defects = rows = nlp.rows(0, 0, np.broadcast_to(sizes, states[:, 1:].shape))
        if mesh.scheme == "legendre":
            nlp.add_linear(rows[:, -1], states[:, -1], -1.0)
        nlp.add_linear(rows[:, :, None], states[:, None, :count], mesh.equations[..., None])
        places = self.places[:, mesh.collocated].reshape(-1, self.flat.shape[1])
        kernel = self.source.kernel("ode", self.source.held(dynamics.ode) * self.source.span)
        widths = np.repeat(np.diff(mesh.edges), mesh.points)[:, None]
        nlp.add(kernel, places, rows[:, : mesh.points].reshape(-1, len(sizes)), -widths)
        self.algebra = np.empty((len(self.flat), 0), dtype=int)
        if dynamics.equations:
            rows = nlp.rows(0, 0, np.tile(self.scales.equations, (len(self.flat), 1)))
            kernel = self.source.kernel("algebra", self.source.held(dynamics.algebra))
            nlp.add(kernel, self.flat, rows, 1.0)
            self.algebra = rows

    def elements(self) -> tuple[np.ndarray, np.ndarray, range]:
        """A row for each element: its unknowns, and its equations among the constraints.

        Also, which of an element's unknowns are the states at its end.
        """
        unknowns, equations = (
            np.hstack([part.reshape(self.mesh.elements, -1) for part in parts])
            for parts in (self._unknowns, (self.defects, self.algebra))
        )
        count = self.defects[0].size
        return unknowns, equations - 1, range(count - self.dynamics.x.stop, count)

    def _edge_at(self, time: float) -> int:
        """The edge of the mesh at a time on the problem's clock."""
        return int(np.abs(self.guess_start + self.mesh.edges * self.guess_end - time).argmin())

    def node_at(self, time: float) -> int:
        """The node at such a time, after any jump."""
        return min(self._edge_at(time) * len(self.mesh.nodes), self.mesh.times.size - 1)

    def weights(self, term: Cost | Constraint, mesh: Mesh) -> np.ndarray:
        """The weight of every node in a term."""
        if term.over != "point":
            return mesh.weights_over(term.over)
        weights = np.zeros(mesh.times.shape)
        weights.flat[self.node_at(term.time)] = 1
        return weights

    def _total(self, terms: list, key: Any, rows: Any, down: bool) -> None:
        """Add some constraints that are taken at the same nodes to `rows`, or such costs to row 0.

        `down` says that there is one expression, of which less is better.
        """
        expressions, over, weight = bodies(terms), terms[0].over, 1.0
        if isinstance(terms[0], Cost):
            expressions, weight = self.problem.sign * ca.sum1(expressions), self.weight
        weights = self.weights(terms[0], self.mesh).ravel()
        nodes = np.flatnonzero(weights)
        if over == "point":
            expressions = self.source.held_at(expressions, terms[0].time)
        else:
            expressions = self.source.held(expressions, over)
        expressions = expressions * (self.source.span if over == "integral" else 1)
        places = self.final[None] if over == "final" else self.flat[nodes]
        if down and (lifted := self.source.lifted(key, expressions, self._start(self.flat))):
            kernel, places = lifted[0], np.hstack([places, self._sizes_of(lifted[1], places)])
        else:
            kernel = self.source.kernel(key, expressions)
        self.nlp.add(kernel, places, rows, weight * weights[nodes, None])

    def _sizes_of(self, arguments: Kernel, places: np.ndarray) -> np.ndarray:
        """Decisions that are at least as large as the arguments' absolute values."""
        nlp, inputs = self.nlp, self._start(places[:, arguments.used])
        values = finite(np.abs(arguments.value(inputs.T).full().T))
        jacobian = finite(np.abs(arguments.jacobian(inputs[len(inputs) // 2]).full()))
        spreads = np.zeros(places.shape[1])
        spreads[: self.dynamics.t], spreads[-1] = self.scales.spreads[:-1], self.guess_end
        size = values.max(axis=0) + jacobian @ spreads[arguments.varying]
        size = np.where(size > 0, size, 1.0)
        sizes = self.nlp.chosen(-np.inf, np.inf, values + 1e-3 * size, size)
        for sign in (1.0, -1.0):
            rows = nlp.rows(0, np.inf, np.broadcast_to(size, sizes.shape))
            nlp.add_linear(rows, sizes, 1.0)
            nlp.add(arguments, places, rows, sign)
        return sizes

    def add_costs(self) -> None:
        """The objective, which IPOPT always minimises."""
        problem, groups = self.problem, dict[tuple, list[Cost]]()
        for cost in problem.costs:
            groups.setdefault((cost.over, repr(cost.time)), []).append(cost)
        for key, group in groups.items():
            self._total(group, key, 0, down=True)
        for entry, move in enumerate(problem.penalties, problem.parameters.weights.start):
            before, after, _ = self._moves(move.control)
            weights = self._hold(entry, before.shape)
            self.first_weights += [(q, problem.control_index[move.control]) for q in weights[:1]]
            places = np.column_stack([before, after, weights])
            self.nlp.add(self.source.move_cost, places, 0, self.weight)

    def add_constraints(self) -> None:
        """All kinds of constraints. Those at the same nodes share a kernel."""
        problem, groups = self.problem, dict[tuple, list[int]]()
        for k, each in enumerate(problem.all_constraints if self.elastic else problem.constraints):
            where = k if each.over == "integral" else self._path(each).tobytes()
            groups.setdefault((each.over, where, repr(each.time)), []).append(k)
        for (over, *_), chosen in groups.items():
            group = [problem.all_constraints[k] for k in chosen]
            lower, upper = problem.constraint_bounds[:, chosen]
            sizes = self.scales.constraints[chosen]
            give, nodes = GIVE * sizes * (lower < upper), self._path(group[0])
            key, name = tuple(chosen), group[0].name
            shared = group[0].whole and name in self.nlp.named
            sides = lower - give, upper + give, np.tile(sizes, (len(nodes) or 1, 1))
            rows = self.nlp.named[name] if shared else self.nlp.rows(*sides)
            if group[0].whole:
                self.nlp.named[name] = rows
            if over == "point":
                nodes = np.flatnonzero(self.weights(group[0], self.mesh))
            times = self.times[nodes] if over in ("path", "point") else np.inf
            for each, places in zip(group, rows.T, strict=True):
                self.bounds.append(Bound(each, places, times, 0.0 if shared else 1.0))
            if over == "path":
                kernel = self.source.kernel(key, self.source.held(bodies(group)))
                self.nlp.add(kernel, self.flat[nodes], rows, 1.0)
            else:
                self._total(group, key, rows, down=over == "integral" and np.isinf(lower[0]))
            if self.elastic and not shared:
                slacks = self.nlp.chosen(-np.inf, np.inf, np.zeros(rows.shape), 1.0)
                self.nlp.add_linear(rows, slacks, sizes)
                self.nlp.add(self.source.square, slacks.reshape(-1, 1), 0, 1 / len(rows))

    def _path(self, constraint: Constraint) -> np.ndarray:
        """The nodes at which a path constraint is imposed."""
        return self.problem.nodes(constraint, self.mesh)

    def _moves(self, control: str) -> tuple[np.ndarray, ...]:
        """The `move_pairs` of a control, as quantities."""
        values = self.controls[:, self.problem.control_index[control]]
        return move_pairs(values, self.mesh.gaps, self._in_force(control))

    def _in_force(self, control: str) -> np.ndarray | None:
        """The quantity of a control's input in force, if it has one."""
        k = self.problem.control_index[control]
        if self.dynamics.controls[k].linked:
            return self.initial[self.dynamics.u][k]
        if self.dynamics.controls[k].in_force is not None or self.source.parametric:
            return self._hold(self.problem.parameters.in_force.start + k)
        return None

    def add_rates(self) -> None:
        """Rate limits, as bounds on each move divided by the horizon."""
        for rate in self.problem.rate_limits:
            before, after, gaps = self._moves(rate.control)
            size = self.scales.sizes[self.dynamics.index[rate.control]] / self._time_scale
            lower, upper = bounds = move_bounds(rate.bounds, gaps)
            rows = self.nlp.rows(lower, upper, move_scales(bounds, size))
            times = np.cumsum(self.mesh.gaps)[-len(gaps) :][: len(gaps)]
            self.bounds.append(Bound(rate, rows, times, gaps))
            places = np.column_stack([before, after, np.full(len(gaps), self.flat[0, -1])])
            self.nlp.add(self.source.move_rate, places, rows[:, None], 1.0)

    def _solved(self, result: Result) -> tuple[Mesh, np.ndarray, np.ndarray]:
        """The mesh, the point at each of its nodes, and the program's decisions."""
        values = self.nlp.values(result.decisions, self.places)
        mesh, points, end = self.mesh, values[..., :-1], values[0, 0, -1]
        points[..., self.dynamics.t] *= end
        tables = self.problem.own_tables(points[0, 0, self.dynamics.p], end)
        for k, table in zip(self.source.moving, tables, strict=False):
            points[..., k] = curves.inside(table, mesh.edges * end, mesh.nodes)
        return mesh, points, result.decisions

    def read(self, result: Result) -> "Iterate":
        """IPOPT's decisions as a trajectory of the process."""
        mesh, points, chosen = self._solved(result)
        dynamics, problem = self.dynamics, self.problem
        points[..., dynamics.reduced.zero] = 0.0
        end = float(points[-1, -1, -1])
        edges, decisions = mesh.edges * end, list(chosen[self.decisions].T)
        inputs = [mesh.control_curve(each, end) for each in decisions]
        if mesh.controls == "collocation":
            # A polynomial through values within bounds can leave them in between.
            pairs = zip(inputs, dynamics.controls, strict=True)
            inputs = [curves.clip(curve, *control.bounds) for curve, control in pairs]
        unknowns = slice(0, dynamics.z.stop)
        first = points[0, 0]
        scenario = problem.simulation_inputs(end, inputs, first[dynamics.p], first[unknowns])
        pieces = scenario.edges(edges)
        dense = scenario.points(dynamics, pieces)
        solved = curves.through(edges, mesh.nodes, points[..., unknowns])
        dense[..., unknowns] = curves.inside(solved, pieces, curves.NODES)
        modes = self.modes and self.modes.over(curves.locate(edges, pieces))
        run = with_delayed_states(dynamics, Run(scenario, pieces, dense, modes=modes))
        answer = Answer(run, edges, mesh.knots[1:] * end, decisions, [mesh.gaps] * len(decisions))
        if linked := [k for k, u in enumerate(dynamics.controls, dynamics.u.start) if u.linked]:
            values = self.nlp.values(chosen, self.initial[linked]).tolist()
            names = (dynamics.variables[k].name for k in linked)
            answer = replace(answer, in_force=dict(zip(names, values, strict=True)))
        totals = self.element_costs(mesh, points).sum(axis=0)
        return Iterate(self, with_costs(problem, answer, totals), result, mesh, points)

    def element_costs(self, mesh: Mesh, points: np.ndarray) -> np.ndarray:
        """What each element adds to each of the terms' costs, by the scheme's own quadrature."""
        costs = self.problem.evaluate_costs
        plain, held = costs(points), evaluate(costs, points, self.modes)
        shares = np.empty((mesh.elements, len(self.problem.costs)))
        for k, cost in enumerate(self.problem.costs):
            end, values = (points[-1, -1, -1], held) if cost.over == "integral" else (1, plain)
            weights = end * self.weights(cost, mesh)
            shares[:, k] = np.sum(weights * np.where(weights != 0, values[..., k], 0.0), axis=1)
        return shares


class Iterate(NamedTuple):
    """One solve of a segment, with the point at each node. The `mesh` is as switches left it."""

    segment: Segment
    answer: Answer
    result: Result
    mesh: Mesh
    points: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        """The Lagrangian's, by the point at each node."""
        return self.result.gradient[self.segment.places[..., : self.points.shape[-1]]]
