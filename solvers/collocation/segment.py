"""Orthogonal collocation: a program on a mesh becomes a nonlinear program, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ...formulations.mesh import Mesh
from ...timeseries import curves
from ..nlp.assembly import Kernel, Nlp
from ..nlp.ipopt import Result, run_ipopt
from ..problem.ocp import Answer, move_range
from ..problem.scaling import Scales
from ..simulation.runs import Run
from .transcription import Bound, Iterate, Transcription, cost_shares

# Bounds on states and constraints give way by this share of their size, so that IPOPT has an
# interior even where a state rests on its bound. Those on controls do not give way.
GIVE = 1e-9


def solve_on(
    source: Transcription,
    mesh: Mesh,
    guess: Run,
    scales: Scales,
    options: Mapping[str, Any],
    elastic: bool = False,
    damping: float = 0.0,
) -> Iterate:
    """Solve on a mesh. If `elastic`, minimise the limits' violation in place of the cost.

    `damping` is a price, in shares of the objective, on moving a control across its range.
    """
    layout = Layout(source, mesh, guess, scales, elastic)
    if damping:
        layout.add_variation(damping)
    return layout.read(run_ipopt(layout.nlp, {"bound_relax_factor": 0.0} | dict(options)))


class Layout:
    """The nonlinear program of one mesh. `places[k, j]` holds the quantities of one node."""

    def __init__(
        self, source: Transcription, mesh: Mesh, guess: Run, scales: Scales, elastic: bool
    ) -> None:
        self.source, self.mesh, self.scales, self.elastic = source, mesh, scales, elastic
        self.program, self.dynamics = source.program, source.program.dynamics
        self.nlp = nlp = Nlp()
        self.bounds: list[Bound] = []
        # The barrier has a term for every node, so the objective must grow with their number.
        nlp.row_table[2, 0] = (1.0 if elastic else scales.gain) / mesh.elements
        horizon = self.program.terms.horizon
        self.guess, self.guess_end = guess, guess.edges[-1]
        start = guess.at(mesh.edges * self.guess_end, mesh.nodes)
        dynamics, sizes = self.dynamics, scales.sizes
        self.places = places = np.empty((*mesh.times.shape, dynamics.t + 2), dtype=int)
        self._unknowns: list[np.ndarray] = []
        places[..., dynamics.x] = self._states(start)
        places[..., dynamics.z] = self._bounded(dynamics.z, start, mesh.times)
        places[..., dynamics.u] = self._controls(start[..., dynamics.u], sizes[dynamics.u])
        self._place_given()
        places[..., dynamics.x0] = places[0, 0, dynamics.x]
        places[..., dynamics.t] = nlp.quantities(mesh.times)
        free = (horizon.lower, horizon.upper) if horizon.free else None
        places[..., -1] = self._constant("horizon", free, self.guess_end, self.guess_end)
        self.final = places[-1, -1].copy()
        for k, p in enumerate(dynamics.parameters, dynamics.p.start):
            value = start[0, 0, k] if p.free else p.value
            self.final[k] = self._constant(p.name, p.free, value, sizes[k])
            # With a quantity at each node, the gradient tells when a parameter matters.
            places[..., k] = self.final[k] if p.free else nlp.quantities(value + 0 * mesh.times)
        self.flat = places.reshape(-1, places.shape[-1])
        # Each control's number, with the quantity of a move from its input in force.
        self.first_moves: list[tuple[int, int]] = []
        self.move_weights: list[np.ndarray] = []  # for each of the terms' moves
        self.add_dynamics()
        self.add_limits()
        self.add_rates()
        if not elastic:
            self.add_costs()

    def _place_given(self) -> None:
        """The signals, and the delayed inputs."""
        mesh, program, dynamics = self.mesh, self.program, self.dynamics
        for k, table in enumerate(program.tables + program.known_parts, dynamics.w.start):
            values = curves.inside(table, mesh.edges * program.terms.horizon.guess, mesh.nodes)
            self.places[..., k] = self.nlp.quantities(values)
        for k, variable in enumerate(dynamics.delays, dynamics.d.start):
            if variable.source in program.control_index:
                basis = mesh.basis(variable.delay / self.guess_end).tocoo()
                decisions = self.decisions[basis.col, program.control_index[variable.source]]
                self.nlp.link(self.places[..., k].ravel()[basis.row], decisions, basis.data)

    def _chosen(self, lower: Any, upper: Any, start: Any, size: Any) -> np.ndarray:
        """Quantities that are decisions themselves."""
        decisions = self.nlp.decisions(lower, upper, start, size)
        quantities = self.nlp.quantities(np.zeros(decisions.shape))
        self.nlp.link(quantities, decisions)
        return quantities

    def _constant(
        self, name: str, free: tuple[float, float] | None, value: float, size: float
    ) -> np.ndarray:
        if not free:
            return self.nlp.quantities(np.array(value))
        self.bounds.append(
            Bound(name, free, False, np.array(self.nlp.decision_table.shape[1]), np.inf)
        )
        return self._chosen(*free, value, size)

    def _bounded(self, part: slice, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Decisions for the states or the algebraics, at nodes with these times."""
        variables, sizes = self.dynamics.variables[part], self.scales.sizes[part]
        lower, upper = np.array([variable.bounds for variable in variables]).reshape(-1, 2).T
        if part == self.dynamics.x:
            lower = np.maximum(lower, self.source.floors)
        give = (np.inf if self.elastic else GIVE) * sizes
        first = self.nlp.decision_table.shape[1] + len(variables) * np.arange(times.size)
        self._unknowns.append(first[:, None] + np.arange(len(variables)))
        for k, variable in enumerate(variables):
            self.bounds.append(
                Bound(variable.name, variable.bounds, False, first + k, times.ravel())
            )
        return self._chosen(lower - give, upper + give, start[..., part], sizes)

    def _states(self, start: np.ndarray) -> np.ndarray:
        places = np.empty(start[..., self.dynamics.x].shape, dtype=int)
        for k, x in enumerate(self.dynamics.states):
            value, size = start[0, 0, k] if x.free else x.value, self.scales.sizes[k]
            if self.program.terms.receding:
                # As the first decisions, held by their bounds, they can be set after condensing.
                places[0, 0, k] = self._chosen(value, value, value, size)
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
        self.decisions = self.nlp.decisions(lower, upper, first, sizes)
        places, basis = self.nlp.quantities(np.zeros(values.shape)), mesh.basis().tocoo()
        for control, decisions in zip(controls, self.decisions.T, strict=True):
            times = mesh.times.ravel()[mesh.decision_nodes]
            self.bounds.append(Bound(control.name, control.bounds, False, decisions, times))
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
        nlp.add(
            self.source.kernel("ode", dynamics.ode * self.source.end),
            self.places[:, mesh.collocated].reshape(-1, self.flat.shape[1]),
            rows[:, : mesh.points].reshape(-1, len(sizes)),
            -np.repeat(np.diff(mesh.edges), mesh.points)[:, None],
        )
        self.algebra = np.empty((len(self.flat), 0), dtype=int)
        if dynamics.equations:
            rows = nlp.rows(0, 0, np.tile(self.scales.equations, (len(self.flat), 1)))
            nlp.add(self.source.kernel("algebra", dynamics.algebra), self.flat, rows, 1.0)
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

    def _total(self, key: Any, expressions: ca.SX, over: str, rows: Any, down: bool) -> None:
        """Add to `rows` the expressions' integral, their sum at the samples or their last value.

        `down` says that there is one expression, of which less is better.
        """
        weights = self.mesh.weights_over(over).ravel()
        nodes = np.flatnonzero(weights)
        expressions = expressions * (self.source.end if over == "integral" else 1)
        places = self.final[None] if over == "final" else self.flat[nodes]
        if down and (lifted := self.source.lifted(key, expressions, self.guess.flat)):
            kernel, places = lifted[0], np.hstack([places, self._sizes_of(lifted[1], places)])
        else:
            kernel = self.source.kernel(key, expressions)
        self.nlp.add(kernel, places, rows, weights[nodes, None])

    def _sizes_of(self, arguments: Kernel, places: np.ndarray) -> np.ndarray:
        """Decisions that are at least as large as the arguments' absolute values."""
        nlp, end = self.nlp, self.guess_end
        inputs = (nlp.gather() @ nlp.decision_table[2] + nlp.offsets)[places[:, arguments.used]]
        values = np.nan_to_num(np.abs(arguments.value(inputs.T).full().T), posinf=0.0)
        slopes = np.nan_to_num(
            np.abs(arguments.jacobian(inputs[len(inputs) // 2]).full()), posinf=0.0
        )
        size = values.max(axis=0) + slopes @ np.append(self.scales.spreads, end)[arguments.varying]
        size = np.where(size > 0, size, 1.0)
        sizes = self._chosen(-np.inf, np.inf, values + 1e-3 * size, size)
        for sign in (1.0, -1.0):
            rows = nlp.rows(0, np.inf, np.broadcast_to(size, sizes.shape))
            nlp.add_linear(rows, sizes, 1.0)
            nlp.add(arguments, places, rows, sign)
        return sizes

    def add_costs(self) -> None:
        """The objective, which IPOPT always minimises."""
        terms = self.program.terms
        for over in dict.fromkeys(cost.over for cost in terms.costs):
            chosen = [k for k, cost in enumerate(terms.costs) if cost.over == over]
            self._total(
                over, terms.sign * ca.sum1(self.program.costs[chosen, :]), over, 0, down=True
            )
        for move in terms.moves:
            moves = self._moves(move.control)[0]
            self.move_weights.append(self.nlp.quantities(np.full(len(moves), abs(move.weight))))
            self.nlp.add(
                self.source.weighted, np.column_stack([moves, self.move_weights[-1]]), 0, 1.0
            )

    def add_limits(self) -> None:
        """Path, final and integral constraints. Those at the same nodes share a kernel."""
        program, terms = self.program, self.program.terms
        groups: dict[tuple, list[int]] = {}
        for k, limit in enumerate(program.limits if self.elastic else terms.limits):
            where = k if limit.over == "integral" else terms.nodes(limit, self.mesh).tobytes()
            groups.setdefault((limit.over, where), []).append(k)
        for (over, _), chosen in groups.items():
            limits, sizes = [program.limits[k] for k in chosen], self.scales.limits[chosen]
            lower, upper = np.array([(limit.lower, limit.upper) for limit in limits]).T
            give = GIVE * sizes * (lower < upper)
            nodes = terms.nodes(limits[0], self.mesh)
            rows = self.nlp.rows(lower - give, upper + give, np.tile(sizes, (len(nodes) or 1, 1)))
            times = self.mesh.times.ravel()[nodes] if over == "path" else np.inf
            for limit, places in zip(limits, rows.T, strict=True):
                self.bounds.append(
                    Bound(limit.name, (limit.lower, limit.upper), True, places, times)
                )
            key, bodies = tuple(chosen), program.bodies[chosen, :]
            if over == "path":
                self.nlp.add(self.source.kernel(key, bodies), self.flat[nodes], rows, 1.0)
            else:
                self._total(key, bodies, over, rows, down=over == "integral" and np.isinf(lower[0]))
            if self.elastic:
                slacks = self._chosen(-np.inf, np.inf, np.zeros(rows.shape), 1.0)
                self.nlp.add_linear(rows, slacks, sizes)
                self.nlp.add(self.source.square, slacks.reshape(-1, 1), 0, 1 / len(rows))

    def _moves(self, control: str) -> tuple[np.ndarray, np.ndarray]:
        """Quantities for a control's moves, and the share of the horizon that each has."""
        k = self.program.control_index[control]
        before, decisions = self.dynamics.controls[k].in_force, self.decisions[:, k]
        moves = self.nlp.quantities(np.append(-(before or 0.0), np.zeros(len(decisions) - 1)))
        self.nlp.link(moves, decisions)
        self.nlp.link(moves[1:], decisions[:-1], -1.0)
        self.first_moves.append((k, int(moves[0])))
        counted = slice(1 if before is None else 0, None)
        return moves[counted], self.mesh.gaps[counted]

    def add_variation(self, damping: float) -> None:
        """A price on the sum of the moves' sizes. A steady rise costs no less than a jump."""
        for control, spread in zip(
            self.dynamics.controls, self.scales.spreads[self.dynamics.u], strict=True
        ):
            moves = self._moves(control.name)[0][control.in_force is not None :]
            first = self.nlp.decision_table[
                2, self.decisions[:, self.program.control_index[control.name]]
            ]
            sizes = self._chosen(-np.inf, np.inf, np.abs(np.diff(first)) + 1e-3 * spread, spread)
            rows = self.nlp.rows(0, np.inf, np.full((2, len(moves)), spread))
            self.nlp.add_linear(rows, sizes, 1.0)
            self.nlp.add_linear(rows, moves, [[1.0], [-1.0]])
            self.nlp.add_linear(0, sizes, damping * self.scales.gain / spread)

    def add_rates(self) -> None:
        """Rate limits, as bounds on each move divided by the horizon."""
        for rate in self.program.terms.rates:
            moves, gaps = self._moves(rate.control)
            size = self.scales.sizes[self.dynamics.u][self.program.control_index[rate.control]]
            rows = self.nlp.rows(*move_range(rate, gaps, size / self.guess_end))
            sides, times = (rate.lower, rate.upper), np.cumsum(self.mesh.gaps)[-len(gaps) :]
            self.bounds.append(Bound(rate.name, sides, True, rows, times[: len(gaps)], gaps))
            places = np.column_stack([moves, np.full(len(moves), self.flat[0, -1])])
            self.nlp.add(self.source.quotient, places, rows[:, None], 1.0)

    def read(self, result: Result) -> Iterate:
        """IPOPT's decisions as a course of the process."""
        mesh, dynamics, program = self.mesh, self.dynamics, self.program
        values = (self.nlp.gather() @ result.decisions + self.nlp.offsets)[self.places]
        points, end = values[..., :-1], float(values[0, 0, -1])
        points[..., dynamics.t] *= end
        points[..., dynamics.reduced.zero] = 0.0
        edges, decisions = mesh.edges * end, list(result.decisions[self.decisions].T)
        for k, table in self.source.moving.items():
            points[..., k] = curves.inside(table, edges, mesh.nodes)
        inputs = [mesh.control_curve(each, end) for each in decisions]
        if mesh.controls == "collocation":
            # A polynomial through values within bounds can leave them in between.
            inputs = [
                curves.clip(u, *c.bounds) for u, c in zip(inputs, dynamics.controls, strict=True)
            ]
        unknowns = slice(0, dynamics.z.stop)
        scenario = program.scenario(end, inputs, points[0, 0, dynamics.p], points[0, 0, unknowns])
        pieces = scenario.edges(edges)
        course = scenario.points(dynamics, pieces)
        solved = curves.through(edges, mesh.nodes, points[..., unknowns])
        course[..., unknowns] = curves.inside(solved, pieces, curves.NODES)
        run = Run(scenario, pieces, course)
        answer = Answer(
            run, {}, edges, mesh.knots[1:] * end, decisions, [mesh.gaps] * len(decisions)
        )
        totals = cost_shares(program, mesh, points).sum(axis=0)
        size = {
            "variables": len(result.decisions),
            "constraints": len(result.rows) - 1,
            "control_decisions": self.decisions.size,
        }
        answer = replace(answer, costs=program.name_costs(totals, answer))
        gradient, final = (result.gradient[each] for each in (self.places[..., :-1], self.final))
        final = np.append(final[dynamics.p], final[-1])
        return Iterate(
            mesh, answer, result, points, gradient, size, final, self.defects, self.bounds
        )
