"""Scales for a whole problem: those that IPOPT works in, and those that errors are measured by."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...formulations.moves import move_cost
from ..dae.sizes import AbsoluteJacobian, spreads
from ..functions import finite
from ..simulation.runs import Run
from .answer import Answer, cost_shares
from .chain import Chain
from .forms import without_interior
from .ocp import ContinuousOcp, bodies

# A phase is solved in a time scale of at least this share of the phases' mean duration, so that
# one which has vanished can grow again.
_SHORT = 0.03


@dataclass(frozen=True, eq=False)
class Scales:
    """Sizes found from one trajectory of the process."""

    sizes: np.ndarray  # of each entry of the point
    spreads: np.ndarray  # how much each entry varies
    equations: np.ndarray  # of the terms in each algebraic equation
    constraints: np.ndarray  # how much the body of each varies
    objective: float  # what errors in the objective are relative to
    gain: float  # how much of the objective the decisions can change
    shortest: float = 0.0  # the least scale of the horizon

    def far_from(self, other: "Scales") -> bool:
        """Whether a solve in these scales was too badly scaled for an answer of `other` scales."""
        ratios = np.append(self.sizes / other.sizes, self.gain / other.gain)
        return bool(np.abs(np.log10(ratios)).max() > 2)


class ChainScales(tuple[Scales, ...]):
    """The scales of each phase, which agree on those of the objective."""

    @property
    def objective(self) -> float:
        """What errors in the objective are relative to."""
        return self[0].objective

    @property
    def gain(self) -> float:
        """How much of the objective the decisions can change."""
        return self[0].gain

    def far_from(self, other: "ChainScales") -> bool:
        """Whether any phase's are far from its `other` ones."""
        return any(map(Scales.far_from, self, other))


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
        return _complete([self._guessed(run, samples, attainable)], guessed=True)[0]

    def of_answer(
        self, answer: Answer, known: Scales | None, least: Scales | None = None
    ) -> Scales:
        """An answer's scales. What it leaves at zero comes from `known`; `least` is a floor."""
        return _complete([self._answered(answer, known, least)], least)[0]

    def _guessed(self, run: Run, samples: np.ndarray, attainable: np.ndarray) -> "_Measured":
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
        return _Measured(self, run, objective, len(samples), sizes, sizes)

    def _answered(self, answer: Answer, known: Scales | None, least: Scales | None) -> "_Measured":
        run, sizer = answer.run, self.problem.integrator.sizes
        sizes = sizer(run.flat, run.edges[-1], known.sizes if known else None)
        if least:
            sizes = np.maximum(sizes, 1e-2 * least.sizes)
        spread = spreads(run.flat, sizes)
        return _Measured(self, run, answer.objective, len(answer.samples), sizes, spread)

    def _own(self, measured: "_Measured") -> tuple[Scales, float, float]:
        """The scales but for the objective's, and the objective's `_response`."""
        dynamics, (_, run, _, samples, sizes, spread) = self.problem.dynamics, measured
        moved = spread.copy()
        moved[dynamics.x0] = moved[dynamics.x]
        moved[dynamics.w] = 0
        moved[dynamics.d] = moved[dynamics.sources]
        for k, parameter in enumerate(dynamics.parameters, dynamics.p.start):
            if parameter.role != "first":  # which moves as its state does
                moved[k] = bool(parameter.free) * sizes[k]
        terms = self.problem.integrator.sizes.equations(run.flat) @ sizes
        equations = np.where(terms > 0, terms, 1.0)[len(dynamics.states) :]
        scales = Scales(sizes, spread, equations, self._constraints(run, moved), 1.0, 1.0)
        return scales, *self._response(run, moved, samples)

    def _response(self, run: Run, moved: np.ndarray, samples: int) -> tuple[float, float]:
        """The objective's first- and second-order change when the variables are `moved`."""
        problem = self.problem
        first = second = 0.0
        for over, gradient, hessian in self._costs:
            points = run.flat[-1:] if over == "final" else run.flat
            weight = {"integral": run.edges[-1], "samples": samples}.get(over, 1)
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
        found = np.select([over == "integral", over == "final"], [budget, final], path)
        bounds = np.abs(problem.constraint_bounds)
        otherwise = np.nan_to_num(bounds, posinf=0.0).max(axis=0)
        return np.where(found > 0, found, np.where(otherwise > 0, otherwise, 1.0))


class ChainScaler:
    """Measures the scales of phases together, as if they were one problem. See `Scaler`."""

    def __init__(self, chain: Chain) -> None:
        self.scalers = [Scaler(phase) for phase in chain.phases]

    def of_guess(
        self, runs: Sequence[Run], samples: Sequence[np.ndarray], attainable: Sequence[np.ndarray]
    ) -> ChainScales:
        """The scales to solve in."""
        each = map(Scaler._guessed, self.scalers, runs, samples, attainable)
        return _complete(list(each), guessed=True)

    def of_answer(
        self,
        answers: Sequence[Answer],
        known: Sequence[Scales] | None,
        least: Sequence[Scales] | None = None,
    ) -> ChainScales:
        """The scales of the phases' answers."""
        none = repeat(None)
        each = map(Scaler._answered, self.scalers, answers, known or none, least or none)
        return _complete(list(each), least[0] if least else None)


class _Measured(NamedTuple):
    """What one phase's trajectory shows."""

    scaler: Scaler
    run: Run
    objective: float
    samples: int
    sizes: np.ndarray
    spreads: np.ndarray


def _complete(
    phases: Sequence[_Measured], least: Scales | None = None, guessed: bool = False
) -> ChainScales:
    if len(phases) > 1:
        _share(phases)
    found, firsts, seconds = zip(*(each.scaler._own(each) for each in phases), strict=True)
    objective, first, second = sum(each.objective for each in phases), sum(firsts), sum(seconds)
    # An objective of zero has no relative error. It is judged by what moving the
    # variables by a thousandth would do to it.
    size = np.fmax(abs(objective), 1e-3 * first + 1e-6 * second)
    if guessed and not abs(objective) > 1e-9 * (first + second):
        size = first + second
    size = size if 0 < size < np.inf else 1.0
    gain = min(size, first + second) or size
    if least and size < 1e-2 * least.gain:
        size = gain = 1e-2 * least.gain
    budgets = defaultdict(list)
    for each, scales in zip(phases, found, strict=True):
        for k, constraint in enumerate(each.scaler.problem.constraints):
            if constraint.whole:
                budgets[constraint.name].append(scales.constraints[k : k + 1])
    for views in budgets.values():
        total = sum(view[0] for view in views)
        for view in views:
            view[0] = total
    shortest = _SHORT * np.mean([each.run.edges[-1] for each in phases])
    return ChainScales(replace(s, objective=size, gain=gain, shortest=shortest) for s in found)


def _share(phases: Sequence[_Measured]) -> None:
    """Give variables of one name one size and one spread, so that a short phase has them too."""
    holders, total = defaultdict(list), sum(each.run.edges[-1] for each in phases)
    for each in phases:
        dynamics = each.scaler.problem.dynamics
        each.sizes[dynamics.t] = max(each.sizes[dynamics.t], _SHORT * total / len(phases))
        for k, variable in enumerate(dynamics.variables):
            if variable.role == "start":
                each.sizes[k] = total
            elif variable.role == "first" or k < dynamics.u.stop:
                holders[variable.source or variable.name, variable.role == "derivative"].append(
                    (each, k)
                )
    for group in holders.values():
        values = [finite(each.run.flat[:, k]) for each, k in group]
        # Where a variable stays at zero, its size is only a guess.
        seen = [each.sizes[k] for (each, k), own in zip(group, values, strict=True) if own.any()]
        size = max(seen or [each.sizes[k] for each, k in group])
        spread = spreads(np.concatenate(values), np.array(size))
        for each, k in group:
            each.spreads[k] = spread
            each.sizes[k] = size  # last, as the spreads of a guess are its sizes
    for each in phases:
        dynamics = each.scaler.problem.dynamics
        each.sizes[dynamics.x0] = each.sizes[dynamics.x]
