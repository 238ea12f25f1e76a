"""The entry to every method."""

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..formulations.phases import Phases
from ..formulations.problem import OptimalControl
from ..timeseries.errors import SolveError, warn
from ..timeseries.trajectory import Trajectory
from . import progress, threads
from .collocation.rivals import best_of
from .methods import Collocation
from .problem.chain import Chain, as_chain
from .problem.guess import with_guesses
from .problem.method import Can, Method, require
from .problem.reading import alternatives
from .problem.solution import STOPPED, UNCHECKED, Solution


def solve(
    problem: OptimalControl | Phases,
    method: Method | None = None,
    *,
    guess: Trajectory | Mapping | None = None,
) -> Solution:
    """Solve a problem, by default with `Collocation()`, and check the answer by simulation.

    `guess` is an earlier solution, a simulation, or signals by name, states included.
    An answer that fails the check is returned with `verified = False` and a warning.
    """
    method = Collocation() if method is None else method
    solution = solve_quietly(problem, method, guess)
    if solution.status == "interrupted" and progress.sweeping.get():
        raise KeyboardInterrupt
    if not solution.verified:
        warn(why_unverified(solution))
    return solution


def solve_quietly(problem: Any, method: Method, guess: Any = None) -> Solution:
    """As `solve`, without the warning. The problem may be a `ContinuousOcp` already."""
    with threads.exclusive, progress.showing():
        began = time.perf_counter()
        choices = [with_guesses(as_chain(each), guess) for each in alternatives(problem)]
        for chain in choices:
            require(method, Can.SOLVE, chain)
        if len(choices) == 1:
            return _solve_chain(choices[0], method, began)
        return _best_placement(choices, method, began)


def _solve_chain(chain: Chain, method: Any, began: float) -> Solution:
    """Only a method that can solve phases knows of chains."""
    return method.solve(chain if chain.names else chain.phases[0], began)


def _best_placement(choices: Sequence[Chain], method: Method, began: float) -> Solution:
    """The best solution of those for each choice of the phases in which the points fall."""
    found, errors, limit = list[Solution](), list[SolveError](), method.time_limit
    for k, chain in enumerate(choices):
        own, now = copy.copy(method), time.perf_counter()
        if limit:
            vars(own)["time_limit"] = max(began + limit - now, 1e-9) / (len(choices) - k)
        try:
            found.append(_solve_chain(chain, own, now))
        except SolveError as error:
            errors.append(error)
        if found and found[-1].status == "interrupted":
            break
    if not found:
        raise errors[0]
    best = best_of(found, choices[0].sign)
    effort = {"seconds": time.perf_counter() - began}
    effort["evaluations"] = sum(each.statistics["evaluations"] for each in found)
    # Another choice might have been better, had its solve finished.
    status = next((each.status for each in found[::-1] if each.status in STOPPED), best.status)
    return replace(best, status=status, statistics={**best.statistics, **effort})


def why_unverified(solution: Solution) -> str:
    """Why a solution is not verified, and what to do about it."""
    if solution.status in STOPPED:
        cause = "was interrupted" if solution.status == "interrupted" else "reached its time_limit"
        verdict = "passes the check" if solution.check.passed else "fails the check"
        if solution.check.failure == UNCHECKED.failure:
            verdict = "there was no time to check it"
        return (
            f"The solution is not verified, because the method {cause}. It is the best point so "
            f"far, and {verdict}. Allow more time for an optimum."
        )
    if solution.check.failure:
        return f"The solution is not verified: {solution.check}"
    if "elements" not in solution.statistics:
        remedy = "Give a smaller tolerance, as in ocp.ICRS(tolerance=1e-9), or use collocation."
    elif solution.status != "mesh_limit":
        remedy = "Use more elements, or leave them out so that the mesh is refined."
    else:
        remedy = (
            f"Refinement stopped at {solution.statistics['elements']} elements, where the "
            f"objective still changed by {solution.statistics['objective_change']:.1e}. Look for "
            "a control that chatters or grows without bound, and give it bounds, a cost or a "
            "rate limit."
        )
    return f"The solution is not verified: {solution.check}. {remedy}"
