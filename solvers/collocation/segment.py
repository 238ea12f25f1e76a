"""A segment: a problem on a mesh becomes a part of a nonlinear program, and back."""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...formulations.mesh import Mesh
from ...formulations.moves import move_bounds, move_pairs, move_scales
from ...formulations.terms import Constraint, Cost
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
from .delays import tie_delayed_states
from .nodes import GIVE, Nodes
from .transcription import Bound, Transcription


class Segment(Nodes):
    """A problem on one mesh, as a part of a nonlinear program. It knows nothing of the others.

    `weight` multiplies its share of the objective. If `elastic`, that is the constraints' violation
    in place of the cost.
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
        super().__init__(nlp, source, mesh, guess, scales, elastic)
        self.weight = weight
        self.first_weights: list[tuple[int, int]] = []  # each with its control
        self.add_dynamics()
        tie_delayed_states(nlp, source, mesh, self.places, self.guessed, scales)
        self.add_constraints()
        self.add_rates()
        if not elastic:
            self.add_costs()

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
