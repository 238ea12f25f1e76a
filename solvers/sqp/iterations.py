"""Sequential quadratic programming on a condensed program, from a start near the optimum."""

import math
import time
from dataclasses import dataclass

import numpy as np

from .condensed import Condensed, Estimate

_MOST_STEPS, _MOST_CUTS = 15, 2


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where the iterations ended, and whether that is an answer."""

    estimate: Estimate
    iterations: int
    accepted: bool
    objective: float = math.nan


def converge(program: Condensed, start: Estimate, tolerance: float, due: float) -> Outcome:
    """Newton's steps with a line search, until `tolerance` or the time `due`.

    It gives up soon if the start is not near enough, as an interior-point method then does better.
    """
    estimate, price, best, cuts = start, 0.0, math.inf, 0
    program.linearise(estimate.decisions)
    for count in range(1, _MOST_STEPS + 1):
        ahead = program.step() if program.condense(estimate.multipliers, exact=True) else None
        if ahead is None or time.perf_counter() > due:
            break
        program.complete(ahead.multipliers)
        price = max(price / 2, 2 * np.abs(ahead.multipliers).max())
        program.linearise(ahead.decisions)
        error = program.error(ahead.multipliers)
        if error <= tolerance:
            return Outcome(ahead, count, True, program.objective)
        # Near the optimum a full step can raise the merit, and still be the right one.
        found = ahead if error < min(best / 2, 1e-3) else _search(program, estimate, ahead, price)
        best, cuts = min(best, error), cuts + (found is not ahead)
        if found is None or cuts > _MOST_CUTS:
            break
        estimate = found
    return Outcome(estimate, count, False)


def _search(program: Condensed, start: Estimate, ahead: Estimate, price: float) -> Estimate | None:
    """The longest part of a step that lowers the objective plus the priced violation."""

    def merit(decisions: np.ndarray) -> float:
        objective, beyond = program.evaluate(decisions)
        return objective + price * beyond.sum()

    before = merit(start.decisions)
    if merit(ahead.decisions) <= before:
        return ahead
    for share in 0.4 ** np.arange(1, 8):
        decisions = start.decisions + share * (ahead.decisions - start.decisions)
        if merit(decisions) < before:
            program.linearise(decisions)
            multipliers = start.multipliers + share * (ahead.multipliers - start.multipliers)
            return Estimate(decisions, multipliers)
    return None


def one_step(program: Condensed, start: Estimate, residual: float) -> Outcome:
    """The step of a program that is condensed already, if it turns out as the model said."""
    if (ahead := program.step()) is None:
        return Outcome(start, 1, False)
    if program.exact:
        program.complete(ahead.multipliers)
    objective, beyond = program.evaluate(ahead.decisions)
    change = abs(program.expected - program.objective)
    close = abs(objective - program.expected) <= change / 2 + residual * (abs(objective) + residual)
    if close and beyond.max() <= residual:
        return Outcome(ahead, 1, True, objective)
    return Outcome(start, 1, False)
