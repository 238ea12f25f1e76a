"""Searching the sequences of a grid, with any model of what they cost.

`search` is forward dynamic programming. It tries every sequence while they are few, and then keeps
the best in each cell of the states. `improve` is a local search, and `rounded` needs no model.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import progress
from .grid import Grid

# Takes an interval's number, rows of states at its start and rows of the controls' values. Returns
# the states at its end, the costs that it adds, and its violations: zero where no limit is broken.
Advance = Callable[[int, np.ndarray, np.ndarray], tuple[np.ndarray, ...]]
# Takes an interval's number and rows of states at its end. Returns coordinates in which equal
# distances matter equally, and estimates of the cost to come, up to a constant.
Guide = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
# Takes a stack of sequences. Returns their costs and their violations.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# Coordinates that differ by less are the same.
_SAME = 1e-9


class Found(NamedTuple):
    """A stack of allowed sequences, the best first. Their `costs` include those of their moves.

    It is empty if the rules allow none, or the model gives no numbers. If the search was
    `complete`, no other sequence without a violation is better.
    """

    sequences: np.ndarray
    costs: np.ndarray
    violations: np.ndarray
    complete: bool = False


def search(
    grid: Grid,
    advance: Advance,
    start: np.ndarray,
    width: int = 200,
    guide: Guide | None = None,
    penalty: float = math.inf,
    window: float = math.inf,
) -> Found:
    """The best sequences from the state `start`, with at most `width` kept after each interval.

    The state must hold all that the future depends on, apart from the rules. A violation counts
    `penalty` times; by default any sequence without one is better than any with one.
    If they are too many, those go first that look worse than the best by more than the `window`.
    """
    states, memory = np.array(start, dtype=float, ndmin=2), grid.memory(1)
    costs, violations, complete, cell, trail = np.zeros(1), np.zeros(1), True, 0.01, []
    for k in range(grid.intervals):
        progress.check_time()
        choices = grid.choices(k)
        parents, chosen = np.divmod(np.arange(len(states) * len(choices)), len(choices))
        memory, values = memory[parents], choices[chosen]
        allowed, moves = grid.follow(k, memory, values)
        parents, values, memory = parents[allowed], values[allowed], memory[allowed]
        if len(parents):
            states, more, broken = advance(k, states[parents], values)
            costs, violations = costs[parents] + moves[allowed] + more, violations[parents] + broken
            finite = np.flatnonzero(np.isfinite(costs + violations + states.sum(axis=1)))
            complete &= len(finite) == len(parents)
        if not len(parents) or not len(finite):
            empty = np.empty((0, grid.intervals, len(grid.values)))
            return Found(empty, np.empty(0), np.empty(0), complete)
        last = k == grid.intervals - 1
        places, ahead = (_evenly if last or not guide else guide)(k, states[finite])
        order = _ranking(costs[finite] + ahead, violations[finite], penalty)
        if penalty == math.inf and not last and not violations[finite[order[0]]]:
            order = order[violations[finite[order]] == 0]
        if not last:
            merits = (costs[finite] + ahead)[order]
            near = merits <= merits[0] + window
            kept, cell, whole = _thin(memory[finite[order]], places[order], near, width, cell)
            order, complete = order[kept], complete and (whole or violations[finite].min() > 0)
        kept = finite[order[:width]]
        states, memory, costs, violations = (a[kept] for a in (states, memory, costs, violations))
        trail.append((parents[kept], values[kept]))
    return Found(_traced(trail), costs, violations, bool(complete))


def _evenly(_: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ranges = np.maximum(np.ptp(states, axis=0), 1e-4 * np.abs(states).max(axis=0))
    return states / np.where(ranges > 0, ranges, 1.0), np.zeros(len(states))


def _ranking(costs: np.ndarray, violations: np.ndarray, penalty: float) -> np.ndarray:
    if penalty == math.inf:
        return np.lexsort((costs, violations))
    return np.argsort(costs + penalty * violations, kind="stable")


def _thin(
    memory: np.ndarray, places: np.ndarray, near: np.ndarray, width: int, cell: float
) -> tuple[np.ndarray, float, bool]:
    """Of ranked sequences, the first `near` one in each cell, and then the first of the rest.

    Also returns the size of the cells, and whether only sequences with equal futures were lost.
    """
    memory = np.nan_to_num(memory.reshape(len(places), -1), nan=math.pi)
    weights = np.sqrt(np.arange(memory.shape[1] + places.shape[1]) + math.e) % 1 + 0.5
    # Irrational weights make one number of a row, which sorts faster than the rows do.
    kinds = np.unique((memory * weights[: memory.shape[1]]).sum(axis=1), return_inverse=True)[1]

    def firsts(size: float, among: np.ndarray) -> np.ndarray:
        cells = np.round(places[among] / size)
        keys = (cells * weights[memory.shape[1] :]).sum(axis=1) + math.pi * kinds[among]
        return among[np.sort(np.unique(keys, return_index=True)[1])]

    distinct = firsts(_SAME, np.arange(len(places)))
    if len(distinct) <= width:
        return distinct, cell, True
    cell, among = max(cell / 1.3, _SAME), distinct[near[distinct]]
    while len(spread := firsts(cell, among)) > 0.75 * width and cell < 1e3:
        cell *= 1.3 if len(spread) < 1.5 * width else 2
    spread = spread[:width]
    rest = np.setdiff1d(distinct, spread, assume_unique=True)[: width - len(spread)]
    return np.sort(np.append(spread, rest)), cell, False


def _traced(trail: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    rows, at = [], np.arange(len(trail[-1][0]))
    for parents, values in reversed(trail):
        rows.append(values[at])
        at = parents[at]
    return np.stack(rows[::-1], axis=1)


def rounded(grid: Grid, relaxed: np.ndarray, width: int = 50) -> np.ndarray | None:
    """An allowed sequence whose integral over time stays near that of a `relaxed` one, if any."""
    relaxed, lengths = np.reshape(relaxed, (grid.intervals, -1)), np.diff(grid.edges)
    ranges = np.array([np.ptp(each) or 1.0 for each in grid.values])

    def advance(k: int, gaps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        apart = np.nan_to_num(values - relaxed[k]) / ranges * lengths[k] / lengths.mean()
        gaps = gaps + apart
        # Of values with the same mean, the nearer ones suit a nonlinear process better.
        return gaps, (gaps**2 + 0.3 * apart**2).sum(axis=1), np.zeros(len(gaps))

    free = replace(grid, rules=[replace(rule, weight=0.0) for rule in grid.rules])
    found = search(free, advance, np.zeros(len(ranges)), width)
    return found.sequences[0] if len(found.sequences) else None


def evaluator(advance: Advance, start: np.ndarray) -> Evaluate:
    """Evaluates whole sequences by a model of one interval."""

    def evaluate(sequences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states = np.tile(np.asarray(start, dtype=float), (len(sequences), 1))
        costs, violations = np.zeros((2, len(sequences)))
        for k in range(sequences.shape[1]):
            states, more, broken = advance(k, states, sequences[:, k])
            costs, violations = costs + more, violations + broken
        return costs, violations

    return evaluate


def improve(
    grid: Grid,
    evaluate: Evaluate,
    sequence: np.ndarray,
    rounds: int = 20,
    most: int = 2000,
    penalty: float = math.inf,
) -> Found:
    """Go from an allowed sequence to the best of at `most` so many neighbours, while that gains.

    Returns the last sequence and its neighbours. The `penalty` is as in `search`.
    """
    for _ in range(rounds):
        progress.check_time()
        stack = np.concatenate([sequence[None], grid.neighbours(sequence, most)])
        costs, violations = (np.nan_to_num(each, nan=1e100) for each in evaluate(stack))
        costs = costs + grid.judge(stack)[1]
        order = _ranking(costs, violations, penalty)
        if order[0] == 0:
            break
        sequence = stack[order[0]]
    return Found(stack[order], costs[order], violations[order])
