"""A problem in continuous time and in CasADi's terms, and the answers that methods give to it."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly

from ...formulations.terms import Limit, Rate, Terms
from ...timeseries import curves
from ...timeseries.trajectory import Trajectory
from ..dae.translate import Translator
from ..functions import Evaluator, column
from ..simulation.integrator import Integrator
from ..simulation.runs import Run, SimulationInputs
from ..simulation.steady import start_steady
from .guess import read_guess

_WEIGHTS = curves.quadrature(curves.NODES)


@dataclass(frozen=True, eq=False)
class Answer:
    """What a method claims: a course of the process, its objective, and the decisions behind it.

    `edges` are the times between which the method worked and `samples` end the control
    intervals. Each control has `decisions`, reached over `gaps` as in `Mesh.gaps`.
    """

    run: Run
    costs: dict[str, float]
    edges: np.ndarray
    samples: np.ndarray
    decisions: list[np.ndarray]
    gaps: list[np.ndarray]

    @property
    def objective(self) -> float:
        """The sum of the costs."""
        return float(sum(self.costs.values()))


class Program:
    """The costs and limits of a problem as expressions of its dynamics' point.

    `limits` are the problem's own, followed by `bounds`: those of the variables over time.
    """

    def __init__(self, terms: Terms, guess: Trajectory | Mapping | None = None) -> None:
        self.terms = terms
        translate = Translator(terms.structure, terms.references)
        dynamics, self.steady_slopes = start_steady(translate.dynamics)
        self.dynamics = dynamics
        self.guess = read_guess(dynamics, terms.horizon, guess)
        self.tables = terms.tabulate()
        self.known_parts = terms.known_parts(self.tables)
        self.bounds = [
            Limit(f"bounds of {variable.name}", variable.data, *variable.bounds)
            for variable in dynamics.states + dynamics.algebraics + dynamics.controls
            if np.isfinite(variable.bounds).any()
        ]
        self.limits = terms.limits + self.bounds
        self.costs, self.bodies = (
            column([translate(term.body, term.name) for term in group])
            for group in (terms.costs, self.limits)
        )
        self.evaluate_costs = Evaluator(dynamics.point, self.costs)
        self.evaluate_bodies = Evaluator(dynamics.point, self.bodies)
        self.integrator = Integrator(dynamics, self._over_time())
        self.control_index = {control.name: k for k, control in enumerate(dynamics.controls)}

    def scenario(
        self, end: float, controls: list[PPoly], parameters: np.ndarray, start: np.ndarray
    ) -> SimulationInputs:
        """The scenario of some decisions."""
        inputs = self.dynamics.with_delays(controls + self.tables, end)
        return SimulationInputs(end, inputs, parameters, start)

    def moves(self, control: str, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """A control's moves, and the share of the horizon that each has."""
        k = self.control_index[control]
        before = self.dynamics.controls[k].in_force
        if before is None:
            return np.diff(answer.decisions[k]), answer.gaps[k][1:]
        return np.diff(answer.decisions[k], prepend=before), answer.gaps[k]

    def cost_shares(self, run: Run, samples: np.ndarray) -> np.ndarray:
        """What each piece of a run adds to each of the terms' costs."""
        values = self.evaluate_costs(run.points)
        shares = np.zeros((len(values), len(self.terms.costs)))
        ends = np.searchsorted(run.edges[1:], samples - 2 * curves.COINCIDENT * run.edges[-1])
        for k, cost in enumerate(self.terms.costs):
            if cost.over == "integral":
                shares[:, k] = integrals(run, values[..., k])
            else:
                at = ends if cost.over == "samples" else -1
                shares[at, k] = values[at, -1, k]
        return shares

    def name_costs(self, totals: np.ndarray, answer: Answer) -> dict[str, float]:
        """The terms' `totals` and the answer's move penalties, summed by the name of the block."""
        parts = [(cost.name, total) for cost, total in zip(self.terms.costs, totals, strict=True)]
        for move in self.terms.moves:
            parts.append(
                (move.name, move.weight * np.sum(self.moves(move.control, answer)[0] ** 2))
            )
        costs: dict[str, float] = {}
        for name, value in parts:
            costs[name] = costs.get(name, 0.0) + float(value)
        return costs

    def _over_time(self) -> ca.SX:
        costs = [k for k, cost in enumerate(self.terms.costs) if cost.over == "integral"]
        limits = [k for k, limit in enumerate(self.terms.limits) if limit.over != "final"]
        return column([self.costs[costs, :], self.bodies[limits, :]])


def integrals(run: Run, values: np.ndarray) -> np.ndarray:
    """The integral over each piece of a run, of values at its nodes."""
    return np.diff(run.edges) * (values @ _WEIGHTS)


def move_range(rate: Rate, gaps: np.ndarray, otherwise: float) -> np.ndarray:
    """The least and the largest change over each gap, and the size to measure an excess by."""
    lower, upper = (np.where(gaps > 0, bound, 0.0) * gaps for bound in (rate.lower, rate.upper))
    size = np.nan_to_num([-lower, upper], posinf=0.0).max(axis=0)
    return np.array([lower, upper, np.where(size > 0, size, otherwise)])
