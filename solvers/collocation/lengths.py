"""A delay of free length. A mesh is made for one length, so each length is a problem of its own."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...models.structure import Variable
from ...timeseries.errors import ModelError, SolveError
from ...timeseries.names import listing
from ..problem.chain import Chain, as_chain
from ..problem.guess import with_guesses
from ..problem.ocp import ContinuousOcp
from ..problem.solution import STOPPED, Solution
from .rivals import best_of

# So many even lengths are tried. The best is then improved to this share of the range.
_SCAN, _RESOLUTION = 7, 1e-4


def solve_lengths(
    problem: ContinuousOcp | Chain, solve: Callable[[Any], Solution], began: float
) -> Solution:
    """The best that `solve` finds for a problem, over the range of any free length."""
    chain = as_chain(problem)
    free = [p for phase in chain.phases for p in phase.dynamics.free_lengths]
    if not free:
        return solve(problem)
    if free[1:]:
        names = listing([repr(each.name) for each in free])
        raise ModelError(
            f"Collocation chooses the length of one delay, but {names} are free. "
            "Fix all but one, and try the others with ocp.sweep."
        )
    if not np.isfinite(free[0].free or ()).all():
        raise ModelError(
            f"'{free[0].name}' is the length of a delay, which is chosen between two finite "
            "bounds. Give it ocp.Free(lower, upper)."
        )
    search = _Search(chain, free[0], solve)
    with suppress(_StoppedError):
        search.run()
    return search.conclude(began)


class _StoppedError(Exception):
    """The time is up, or the user has interrupted."""


class _Search:
    """A scan over the range of a length, then Brent's method around the best."""

    def __init__(self, chain: Chain, length: Variable, solve: Callable[[Any], Solution]) -> None:
        self.chain, self.length, self.solve = chain, length, solve
        self.found: dict[float, Solution] = {}
        self.errors: list[SolveError] = []
        self.stopped: str | None = None

    def run(self) -> None:
        from scipy.optimize import minimize_scalar

        assert self.length.free
        (lower, upper), guess = self.length.free, self.length.value
        even = np.linspace(lower, upper, _SCAN).tolist()
        others = [each for each in even if not math.isclose(each, guess)]
        costs = {each: self.cost(each) for each in [guess, *others]}
        best = min(costs, key=costs.__getitem__)
        if math.isinf(costs[best]):
            return
        below = max((each for each in costs if each < best), default=best)
        above = min((each for each in costs if each > best), default=best)
        start, resolution = self.found[best], _RESOLUTION * (upper - lower)
        if best in (below, above):  # on a bound, one step shows whether to leave it
            inside = best + 10 * resolution * (1 if best == below else -1)
            if not self.cost(inside, start) < costs[best]:
                return

        def cost(length: float) -> float:
            # Where there is no solution, the cost rises away from the best, to lead back to it.
            found = self.cost(length, start)
            far = (abs(costs[best]) or 1.0) * (1 + abs(length - best) / (above - below))
            return found if found < math.inf else costs[best] + far

        minimize_scalar(cost, bounds=(below, above), options={"xatol": resolution})

    def cost(self, length: float, start: Solution | None = None) -> float:
        """What is minimised, at one length. It is infinite without a verified solution."""
        phases = tuple(with_length(phase, self.length, length) for phase in self.chain.phases)
        chain = replace(self.chain, phases=phases)
        chain = with_guesses(chain, start) if start else chain
        try:
            self.found[length] = found = self.solve(chain if chain.names else chain.phases[0])
        except SolveError as error:
            self.errors.append(error)
            return math.inf
        except KeyboardInterrupt:
            if not self.found:
                raise
            self.stopped = "interrupted"
            raise _StoppedError from None
        if found.status in STOPPED:
            self.stopped = found.status
            raise _StoppedError
        return chain.sign * found.objective if found.verified else math.inf

    def conclude(self, began: float) -> Solution:
        """The best solution, with the effort of all."""
        name, tried = self.length.name, len(self.found) + len(self.errors)
        if not self.found:
            raise SolveError(
                f"None of the {tried} values tried for the length '{name}' has a solution. If only "
                "a few lengths can meet a constraint, narrow its range, or make the constraint a "
                f"cost. At {name} = {self.length.value:g}: {self.errors[0]}",
                self.errors[0].solution,
            )
        best = best_of(list(self.found.values()), self.chain.sign)
        statistics = dict(best.statistics)
        for count in ("iterations", "evaluations"):
            statistics[count] = sum(each.statistics.get(count, 0) for each in self.found.values())
        statistics["description"] += f"; the best of {tried} values of {name}"
        statistics["seconds"] = time.perf_counter() - began
        return replace(best, statistics=statistics, status=self.stopped or best.status)


def with_length(problem: ContinuousOcp, length: Variable, value: float) -> ContinuousOcp:
    """The problem with a free length held at a value, so that it is still shown as a decision."""
    held = replace(length, value=float(value), free=(float(value), float(value)))
    variables = [held if each is length else each for each in problem.variables]
    return replace(problem, dynamics=problem.dynamics.with_variables(variables))
