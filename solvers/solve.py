"""The entry to every method."""

import time
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ..formulations.collocation import Collocation, Direct, RealTime, first_mesh
from ..formulations.problem import OptimalControl, read
from ..timeseries.errors import ModelError, warn
from ..timeseries.trajectory import Trajectory
from . import progress, threads
from .batch.sweep import sweeping
from .collocation.collocate import Collocator
from .collocation.starts import given_start
from .icrs.hybrid import solve_hybrid
from .icrs.report import conclude
from .icrs.searcher import Searcher
from .icrs.settings import ICRS, Hybrid
from .problem.ocp import Program
from .problem.solution import Solution

Method: TypeAlias = Direct | ICRS | Hybrid


def solve(
    problem: OptimalControl,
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
    if solution.status == "interrupted" and sweeping.get():
        raise KeyboardInterrupt
    if not solution.verified:
        warn(doubt(solution, method))
    return solution


def solve_quietly(problem: OptimalControl, method: Method, guess: Any = None) -> Solution:
    """As `solve`, without the warning."""
    require_method(method)
    with threads.exclusive, progress.showing():
        began = time.perf_counter()
        program = Program(read(problem), guess)
        if isinstance(method, Direct):
            return Collocator(program, method, began).solve(given_start(program))
        if isinstance(method, Hybrid):
            first_mesh(method.collocation, program.terms, np.empty(0))  # refuses before the search
            return solve_hybrid(program, method, began)
        searcher = Searcher(program, method)
        searcher.run()
        return conclude(searcher, began)


def require_method(method: object) -> None:
    """Refuse what is not a method."""
    if not isinstance(method, Method):
        raise ModelError(
            f"{method!r} is not a method. Give ocp.Collocation(), ocp.ICRS() or ocp.Hybrid()."
            + " RealTime() serves only ocp.MPC." * isinstance(method, RealTime)
        )


def doubt(solution: Solution, method: Method) -> str:
    """Why a solution is not verified, and what to do about it."""
    if solution.status in ("time_limit", "interrupted"):
        cause = "was interrupted" if solution.status == "interrupted" else "reached its time_limit"
        return (
            f"The solution is not verified, because the method {cause}. It is the best point so "
            f"far, and {'passes' if solution.check.passed else 'fails'} the check. "
            "Allow more time for an optimum."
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
