"""A step's collocation equations, solved element by element for many sequences at once.

It is the model that the search over the integer controls' sequences needs. All that is not
an integer control, or follows from one, stays as in a reference plan.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...formulations.moves import move_bounds
from ..collocation.parametric import ParametricNlp
from ..collocation.segment import Segment
from ..collocation.switching.timetable import step_times
from ..functions import Evaluator, column
from ..problem.ocp import bodies
from ..problem.planning import StepParameters

# A limit may be passed by this share of its size, as the plant is off by the mesh's error.
_SLACK = 1e-6
_NEWTON = {"max_iter": 20, "abstol": 1e-10, "abstolStep": 1e-10}
_NEWTON |= {"error_on_fail": False, "show_eval_warnings": False}


class Elements:
    """A state of the search holds the `carried` entries, the budgets used, and the sequence."""

    def __init__(self, nlp: ParametricNlp) -> None:
        segment, self.receding = nlp.segment, nlp.receding
        self.problem, self.mesh = problem, mesh = segment.problem, segment.mesh
        dynamics, self._sizes = problem.dynamics, segment.scales.sizes
        self.columns = [problem.control_index[control.name] for control in problem.integers]
        self.carried, self._origin = dynamics.reduced.carried, dynamics.with_role("origin")[0]
        self._entries = [dynamics.u.start + k for k in self.columns]
        self._solve = self._element(segment.scales.equations)
        # Those with bounds, in the order of the parameters: all variables, then the constraints.
        self.names = [f"bounds of {v.name}" for v in dynamics.variables[: dynamics.u.stop]]
        self.names += [each.name for each in problem.constraints]
        own = segment.scales.constraints[: len(problem.constraints)]
        self._measures = np.append(self._sizes[: dynamics.u.stop], own)
        self._costs = problem.sign * self._weights(problem.costs, segment)
        paths = [self._path(dynamics.point[k]) for k in range(dynamics.u.stop)]
        self._limits = np.dstack([*paths, self._weights(problem.constraints, segment)])
        over = [each.over == "integral" for each in problem.constraints]
        self.budgets = dynamics.u.stop + np.flatnonzero(over)
        self._past = len(self.carried) + len(self.budgets)
        names = [control.name for control in problem.integers]
        self._delays = [
            (k, names.index(d.source), mesh.basis(d.delay / problem.horizon.guess).toarray())
            for k, d in enumerate(dynamics.delays, dynamics.d.start)
            if d.source in names
        ]

    def _element(self, equations: np.ndarray) -> Evaluator:
        """From an element's points and its length, to its carried entries and all terms.

        The points are those of its nodes, and one more for what counts at the instant of its end.
        """
        problem, mesh, dynamics = self.problem, self.mesh, self.problem.dynamics
        reduced, nodes, x = dynamics.reduced, len(mesh.nodes), dynamics.x
        terms = [
            bodies(problem.costs),
            dynamics.point[: dynamics.u.stop],
            bodies(problem.constraints),
        ]
        parts = reduced(dynamics.ode), reduced.algebra, reduced(column(terms))
        model = ca.Function("model", [dynamics.point], [*map(ca.densify, parts)])
        given, length = ca.SX.sym("given", dynamics.t + 1, nodes + 1), ca.SX.sym("length")
        scaled, sizes = ca.SX.sym("scaled", len(self.carried), nodes), self._sizes[self.carried]
        points, row = ca.SX(given), column([ca.vec(given), length])
        points[self.carried, :] = ca.mtimes(ca.diag(sizes), scaled[:, [*range(nodes), -1]])
        rates, algebra, values = model.map(nodes + 1)(points)
        defects = ca.mtimes(points[x, : mesh.points + 1], mesh.equations.T)
        ends = points[x, nodes - 1 : nodes - (mesh.scheme != "legendre")]
        defects -= ca.horzcat(length * rates[:, mesh.collocated], ends)
        defects = ca.mtimes(ca.diag(1 / sizes[x]), ca.horzcat(points[x, 0] - given[x, 0], defects))
        algebra = ca.mtimes(ca.diag(1 / equations[reduced.rows]), algebra[:, :nodes])
        outputs = (
            ca.vec(ca.vertcat(defects, algebra)),
            ca.vec(ca.vertcat(points[self.carried, :], values)),
        )
        residual, result = (
            ca.Function("element", [ca.vec(scaled), row], [each]) for each in outputs
        )
        inputs = ca.MX.sym("row", row.numel())
        guess = ca.repmat(inputs[self.carried] / sizes, nodes)
        root = ca.rootfinder("element", "fast_newton", residual, _NEWTON)(guess, inputs)
        solved = ca.norm_inf(residual(root, inputs)) < 1e-7
        return Evaluator(inputs, result(root, inputs) + 0 / solved)  # NaN unless it is solved

    def _path(self, body: ca.SX) -> np.ndarray:
        """The nodes at which a limit over time holds."""
        found = np.zeros((self.mesh.elements, len(self.mesh.nodes) + 1))
        if self.receding.at_samples:
            found[self.mesh.samples, -2] = 1
        else:
            found[:, :-1] = 1
            found[0, 0] = self.receding.immediate(body)
        return found

    def _weights(self, terms: Sequence, segment: Segment) -> np.ndarray:
        """That of each term, at each point of each element."""
        found = np.zeros((self.mesh.elements, len(self.mesh.nodes) + 1, len(terms)))
        for k, term in enumerate(terms):
            if term.over == "path":
                found[..., k] = self._path(term.body)
            elif term.over in ("samples", "final"):
                found[:, -1, k] = self.mesh.weights_over(term.over)[:, -1]
            else:
                length = self.problem.horizon.guess if term.over == "integral" else 1.0
                found[:, :-1, k] = length * segment.weights(term, self.mesh)
        return found

    def load(self, step: StepParameters, reference: np.ndarray) -> np.ndarray:
        """Take the numbers of a step, and a plan's points. Returns the search's first state."""
        problem, mesh, dynamics = self.problem, self.mesh, self.problem.dynamics
        parts, self._reference = problem.parameters, reference
        self._points = points = reference[:, [*range(len(mesh.nodes)), -1], :-1]
        origin = dynamics.index[self._origin.name]
        exact, inward = step_times(mesh, points[0, 0, origin], problem.horizon.guess)
        points[..., origin], points[..., dynamics.t] = np.column_stack([inward, exact[:, -1]]), 0.0
        points[..., dynamics.x0] = points[0, 0, dynamics.x] = step.values[parts.initial]
        for entry, _, _ in self._delays:
            points[:, :-1, entry] = step.signals[..., entry - dynamics.w.start]
        pairs = step.values[parts.bounds].reshape(-1, 2)
        self._bounds, self._in_force = pairs[: len(self.names)].T, step.values[parts.in_force]
        self._rates = [
            (self.columns.index(k), move_bounds(pair, mesh.gaps * problem.horizon.guess))
            for rate, pair in zip(problem.rate_limits, pairs[len(self.names) :], strict=True)
            if (k := problem.control_index[rate.control]) in self.columns
        ]
        unknown = len(self.budgets) + (len(mesh.knots) - 1) * len(self.columns)
        return np.append(points[0, 0, self.carried], np.zeros(unknown))

    def advance(self, k: int, states: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """See `sequences.Advance`."""
        states, costs, excess = self._advance(k, states, values, [])
        return states, costs, excess.sum(axis=1)

    def _advance(
        self, k: int, states: np.ndarray, values: np.ndarray, record: list
    ) -> tuple[np.ndarray, ...]:
        """The states, the costs, and the excess over each limit. `record` gets the points."""
        mesh, count, carried = self.mesh, len(states), len(self.carried)
        states, costs = states.copy(), np.zeros(count)
        excess, first = np.zeros((count, len(self.names))), carried + len(self.problem.costs)
        sequences = states[:, self._past :].reshape(count, -1, len(self.columns))
        sequences[:, k] = values
        for element in np.flatnonzero(mesh.interval == k).tolist():
            points = self._given(element, states[:, :carried], sequences)
            length = np.full((count, 1), np.diff(mesh.edges)[element] * self.problem.horizon.guess)
            found = self._solve(np.hstack([points.reshape(count, -1), length]))
            found = found.reshape(count, len(mesh.nodes) + 1, -1)
            points[..., self.carried], states[:, :carried] = (
                found[..., :carried],
                found[:, -1, :carried],
            )
            record.append(points[0, :-1])
            costs += _weighted(found[..., carried:first], self._costs[element]).sum(axis=1)
            used = _weighted(found[..., first:], self._limits[element])[:, self.budgets]
            states[:, carried : self._past] += used
            excess += _weighted(self._excess(found[..., first:]), self._limits[element])
        totals = np.zeros_like(excess)
        totals[:, self.budgets] = states[:, carried : self._past]
        excess[:, self.budgets] = self._excess(totals)[:, self.budgets] * (k + 2 == len(mesh.knots))
        for j, bounds in self._rates:
            move = values[:, j] - (sequences[:, k - 1, j] if k else self._in_force[self.columns[j]])
            slack = 1e-9 * self._sizes[self._entries[j]]
            costs[(move < bounds[0, k] - slack) | (move > bounds[1, k] + slack)] = np.nan
        return states, costs, excess

    def _given(self, element: int, carried: np.ndarray, sequences: np.ndarray) -> np.ndarray:
        """An element's points for each sequence, before its equations are solved."""
        points, nodes = np.tile(self._points[element], (len(carried), 1, 1)), len(self.mesh.nodes)
        points[:, 0, self.carried] = carried
        points[..., self._entries] = sequences[:, None, self.mesh.interval[element]]
        for entry, j, basis in self._delays:
            points[:, :-1, entry] += sequences[..., j] @ basis[element * nodes :][:nodes].T
            points[:, -1, entry] = points[:, -2, entry]
        return points

    def _excess(self, values: np.ndarray) -> np.ndarray:
        lower, upper = self._bounds
        with np.errstate(invalid="ignore"):
            return np.maximum(
                np.maximum(lower - values, values - upper) / self._measures - _SLACK, 0
            )

    def places(self, k: int, states: np.ndarray) -> np.ndarray:
        """All that the future depends on after interval k, each relative to its range."""
        mesh, found = self.mesh, [states[:, : self.problem.dynamics.x.stop]]
        found.append(states[:, len(self.carried) : self._past])
        sequences = states[:, self._past :].reshape(len(states), -1, len(self.columns))
        later = np.repeat(mesh.interval > k, len(mesh.nodes))
        found += [sequences[:, basis[later].any(axis=0), j] for _, j, basis in self._delays]
        found += [sequences[:, k, [j]] for j, _ in self._rates]
        whole = np.hstack(found)
        ranges = np.maximum(np.ptp(whole, axis=0), 1e-4 * np.abs(whole).max(axis=0))
        return whole / np.where(ranges > 0, ranges, 1.0)

    def follow(self, start: np.ndarray, sequence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of one sequence as a plan has them, and its excess over each limit."""
        state, excess, record = start[None], np.zeros(len(self.names)), list[np.ndarray]()
        for k, values in enumerate(sequence):
            state, _, more = self._advance(k, state, values[None], record)
            excess += more[0]
        dynamics, solved, points = self.problem.dynamics, np.array(record), self._reference.copy()
        dynamics.reduced.fill(solved)
        origin = dynamics.index[self._origin.name]
        kept = [k for k in range(dynamics.t) if k != origin]
        points[..., kept] = solved[..., kept]
        return points, excess


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sums over an element's points. A term need not be a number where it does not count."""
    return np.sum(np.where(weights != 0, values, 0.0) * weights, axis=1)
