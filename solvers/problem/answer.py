"""What a method claims of a problem, and what a trajectory costs."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from ...formulations.moves import move_cost, move_pairs
from ...timeseries import curves
from ..simulation.runs import Run
from .ocp import ContinuousOcp


@dataclass(frozen=True, eq=False)
class Answer:
    """What a method claims: a trajectory, its objective, and the decisions behind it.

    `edges` are the times between which the method worked and `samples` end the control
    intervals. Each control has `decisions`, reached over `gaps` as in `Mesh.gaps`.
    """

    run: Run
    edges: np.ndarray
    samples: np.ndarray
    decisions: list[np.ndarray]
    gaps: list[np.ndarray]
    costs: dict[str, float] = field(default_factory=dict)

    @property
    def objective(self) -> float:
        """The sum of the costs."""
        return float(sum(self.costs.values()))


def moves(problem: ContinuousOcp, answer: Answer, control: str) -> tuple[np.ndarray, ...]:
    """The `move_pairs` of a control, with their gaps as shares of the horizon."""
    k = problem.control_index[control]
    return move_pairs(answer.decisions[k], answer.gaps[k], problem.dynamics.controls[k].in_force)


def cost_shares(problem: ContinuousOcp, run: Run, samples: np.ndarray) -> np.ndarray:
    """What each piece of a run adds to each of the problem's costs."""
    values = problem.evaluate_costs(run.points)
    held = run.values(problem.evaluate_costs) if run.modes else values
    shares = np.zeros((len(values), len(problem.costs)))
    ends = np.searchsorted(run.edges[1:], samples - 2 * curves.COINCIDENT * run.edges[-1])
    for k, cost in enumerate(problem.costs):
        if cost.over == "integral":
            shares[:, k] = run.integrals(held[..., k])
        else:
            at = ends if cost.over == "samples" else -1
            shares[at, k] = values[at, -1, k]
    return shares


def with_costs(problem: ContinuousOcp, answer: Answer, totals: np.ndarray | None = None) -> Answer:
    """The answer with the costs' `totals`, or its run's, and its moves' costs, by block."""
    if totals is None:
        totals = cost_shares(problem, answer.run, answer.samples).sum(axis=0)
    costs: dict[str, float] = defaultdict(float)
    for cost, total in zip(problem.costs, totals.tolist(), strict=True):
        costs[cost.name] += total
    for move in problem.penalties:
        each = move_cost(move.weight, *moves(problem, answer, move.control)[:2])
        costs[move.name] += problem.sign * float(each.sum())
    return replace(answer, costs=dict(costs))
