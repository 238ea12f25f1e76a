"""Scales for a whole problem: those that IPOPT works in, and those that errors are measured by."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ...formulations.moves import move_cost
from ..dae.sizes import AbsoluteJacobian, spreads
from ..functions import finite
from ..simulation.runs import Run
from .answer import Answer, cost_shares
from .forms import without_interior
from .ocp import ContinuousOcp, bodies


@dataclass(frozen=True, eq=False)
class Scales:
    """Sizes found from one trajectory of the process."""

    sizes: np.ndarray  # of each entry of the point
    spreads: np.ndarray  # how much each entry varies
    equations: np.ndarray  # of the terms in each algebraic equation
    constraints: np.ndarray  # how much the body of each varies
    objective: float  # what errors in the objective are relative to
    gain: float  # how much of the objective the decisions can change

    def far_from(self, other: "Scales") -> bool:
        """Whether a solve in these scales was too badly scaled for an answer of `other` scales."""
        ratios = np.append(self.sizes / other.sizes, self.gain / other.gain)
        return bool(np.abs(np.log10(ratios)).max() > 2)


class Scaler:
    """Measures the scales of one problem."""

    def __init__(self, problem: ContinuousOcp) -> None:
        self.problem = problem
        point = problem.dynamics.point
        self._bodies = AbsoluteJacobian(point, bodies(problem.all_constraints))
        self._costs, self._curvatures = [], {}
        for each in without_interior(problem):
            curvature = AbsoluteJacobian(point, ca.gradient(each.body, point))
            self._curvatures[problem.all_constraints.index(each)] = curvature
        for over in dict.fromkeys(cost.over for cost in problem.costs):
            total = ca.sum1(bodies(problem.costs, over))
            hessian = AbsoluteJacobian(point, ca.gradient(total, point))
            self._costs.append((over, AbsoluteJacobian(point, total), hessian))

    def of_guess(self, run: Run, samples: np.ndarray, attainable: np.ndarray) -> Scales:
        """The scales to solve in. A guess tells how large things are, not how far they move."""
        end = run.edges[-1]
        sizes = self.problem.integrator.sizes(run.flat, end)
        sizes = np.where(sizes < 1e-3 * attainable, attainable, sizes)
        # A simulation ignores bounds, and over a long horizon leaves them far behind.
        dynamics = self.problem.dynamics
        for k, state in enumerate(dynamics.states):
            widest = np.abs(state.bounds).max()
            if 0 < widest < sizes[k] and not state.nominal:
                sizes[[k, dynamics.x0.start + k]] = widest
        objective = cost_shares(self.problem, run, samples * end).sum()
        return self._complete(run, objective, len(samples), sizes, sizes, guessed=True)

    def of_answer(
        self, answer: Answer, known: Scales | None, least: Scales | None = None
    ) -> Scales:
        """An answer's scales. What it leaves at zero comes from `known`; `least` is a floor."""
        run, sizer = answer.run, self.problem.integrator.sizes
        sizes = sizer(run.flat, run.edges[-1], known.sizes if known else None)
        if least:
            sizes = np.maximum(sizes, 1e-2 * least.sizes)
        spread = spreads(run.flat, sizes)
        found = self._complete(run, answer.objective, len(answer.samples), sizes, spread)
        if least and found.objective < 1e-2 * least.gain:
            return replace(found, objective=1e-2 * least.gain, gain=1e-2 * least.gain)
        return found

    def _complete(
        self,
        run: Run,
        objective: float,
        samples: int,
        sizes: np.ndarray,
        spread: np.ndarray,
        guessed: bool = False,
    ) -> Scales:
        dynamics = self.problem.dynamics
        moved = spread.copy()
        moved[dynamics.x0] = moved[dynamics.x]
        moved[dynamics.w] = 0
        moved[dynamics.d] = moved[dynamics.sources]
        moved[dynamics.p] = [bool(p.free) for p in dynamics.parameters] * sizes[dynamics.p]
        first, second = self._response(run, moved, samples)
        # An objective of zero has no relative error. It is judged by what moving the
        # variables by a thousandth would do to it.
        size = np.fmax(abs(objective), 1e-3 * first + 1e-6 * second)
        if guessed and not abs(objective) > 1e-9 * (first + second):
            size = first + second
        size = size if 0 < size < np.inf else 1.0
        terms = self.problem.integrator.sizes.equations(run.flat) @ sizes
        equations = np.where(terms > 0, terms, 1.0)[len(dynamics.states) :]
        constraints = self._constraints(run, moved)
        gain = min(size, first + second) or size
        return Scales(sizes, spread, equations, constraints, size, gain)

    def _response(self, run: Run, moved: np.ndarray, samples: int) -> tuple[float, float]:
        """The objective's first- and second-order change when the variables are `moved`."""
        problem = self.problem
        first = second = 0.0
        for over, gradient, hessian in self._costs:
            points = run.flat[-1:] if over == "final" else run.flat
            weight = {"integral": run.edges[-1], "samples": samples, "final": 1}[over]
            first += weight * (gradient(points) @ moved)[0]
            second += weight * moved @ (hessian(points) @ moved) / 2
        for move in problem.penalties:
            step = moved[problem.dynamics.u][problem.control_index[move.control]]
            second += move_cost(move.weight, 0.0, step)
        return first, second

    def _constraints(self, run: Run, moved: np.ndarray) -> np.ndarray:
        problem = self.problem
        values = finite(problem.evaluate_constraints(run.flat))
        throughout, at_end = self._bodies(run.flat), self._bodies(run.flat[-1:])
        over = np.array([constraint.over for constraint in problem.all_constraints])
        path = np.maximum(np.ptp(values, axis=0), throughout @ moved)
        # Where a constraint without an interior holds, its value and often its slope are zero.
        for k, curvature in self._curvatures.items():
            path[k] = max(path[k], moved @ (curvature(run.flat) @ moved) / 2)
        final = np.maximum(at_end @ moved, np.minimum(path, np.abs(values[-1])))
        final = np.maximum(final, 1e-3 * (throughout @ moved))
        budget = run.edges[-1] * np.maximum(np.abs(values).mean(axis=0), throughout @ moved)
        found = np.select([over == "path", over == "final"], [path, final], budget)
        bounds = np.abs(problem.constraint_bounds)
        otherwise = np.nan_to_num(bounds, posinf=0.0).max(axis=0)
        return np.where(found > 0, found, np.where(otherwise > 0, otherwise, 1.0))
