"""What a method claims of a problem, and what a trajectory costs."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...formulations.moves import move_cost, move_pairs
from ...timeseries import curves
from ..simulation.runs import Run
from .ocp import HAIR, ContinuousOcp


@dataclass(frozen=True, eq=False)
class Answer:
    """What a method claims: a trajectory, its objective, and the decisions behind it.

    `edges` are the times between which the method worked and `samples` end the control
    intervals. Each control has `decisions`, reached over `gaps` as in `Mesh.gaps`. `in_force`
    holds the inputs that a phase takes over from the one before, by their names.
    """

    run: Run
    edges: np.ndarray
    samples: np.ndarray
    decisions: list[np.ndarray]
    gaps: list[np.ndarray]
    costs: dict[str, float] = field(default_factory=dict)
    in_force: Mapping[str, float] = field(default_factory=dict)

    @property
    def objective(self) -> float:
        """The sum of the costs."""
        return float(sum(self.costs.values()))


def moves(problem: ContinuousOcp, answer: Answer, control: str) -> tuple[np.ndarray, ...]:
    """The `move_pairs` of a control, with their gaps as shares of the horizon."""
    k = problem.control_index[control]
    before = answer.in_force.get(control, problem.dynamics.controls[k].in_force)
    return move_pairs(answer.decisions[k], answer.gaps[k], before)


def at_time(problem: ContinuousOcp, run: Run, time: float) -> tuple[int, np.ndarray]:
    """A run's piece and its point at a time on the problem's clock, after any jump then."""
    start, edges = problem.clock_start(run.scenario.parameters), run.edges
    hair = (HAIR if problem.moving else 2 * curves.COINCIDENT) * (start + edges[-1])
    time = float(np.clip(time - start, 0.0, edges[-1]))
    piece = int(np.searchsorted(edges[1:-1], time + hair))
    share = (time - edges[piece]) / (edges[piece + 1] - edges[piece])
    if 0 < share < 1:
        points = run.points[piece]
        point = points[0] + curves.lagrange(curves.NODES, np.array([share]))[0] @ (
            points - points[0]
        )
    else:
        point = run.points[piece, 0 if share <= 0 else -1].copy()
    point[problem.dynamics.t] = time
    return piece, point


def cost_shares(problem: ContinuousOcp, run: Run, samples: np.ndarray) -> np.ndarray:
    """What each piece of a run adds to each of the problem's costs."""
    values = problem.evaluate_costs(run.points)
    held = run.values(problem.evaluate_costs) if run.modes else values
    shares = np.zeros((len(values), len(problem.costs)))
    ends = np.searchsorted(run.edges[1:], samples - 2 * curves.COINCIDENT * run.edges[-1])
    for k, cost in enumerate(problem.costs):
        if cost.over == "integral":
            shares[:, k] = run.integrals(held[..., k])
        elif cost.over == "point":
            piece, point = at_time(problem, run, cost.time)
            shares[piece, k] = problem.evaluate_costs(point)[k]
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
