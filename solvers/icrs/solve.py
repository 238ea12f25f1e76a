"""Solving by the search alone."""

import time
from contextlib import suppress
from dataclasses import replace

from ...timeseries.errors import SolveError
from .. import progress
from ..integer.uses import refuse_rates, relax
from ..problem.chain import Chain
from ..problem.solution import Solution
from .report import conclude
from .searcher import Searcher
from .settings import SearchSettings

# With integer controls, this share of the evaluations goes to the relaxed problem.
_RELAXED = 0.25


def solve_search(chain: Chain, settings: SearchSettings, began: float) -> Solution:
    """The checked solution. Raises `SolveError` if no point was feasible."""
    refuse_rates(chain)
    searcher = Searcher(chain, settings, began)
    spare = int(_RELAXED * searcher.budget) * any(phase.integers for phase in chain.phases)
    searcher.budget -= spare
    searcher.run()
    solution = conclude(searcher, began)
    if not spare or not solution.verified:
        return solution
    try:
        with progress.within("Relaxed"):
            return _with_relaxed(solution, searcher, spare, began)
    except KeyboardInterrupt:
        return replace(solution, status="interrupted")


def _with_relaxed(solution: Solution, first: Searcher, evaluations: int, began: float) -> Solution:
    """A solution with its `relaxed` objective, if another search finds that in the time left."""
    now, due, sign = time.perf_counter(), first.after(1.0), first.chain.sign
    if due and due <= now:
        return solution
    limits = {"evaluations": evaluations, "time_limit": due and due - now}
    searcher = Searcher(relax(first.chain), replace(first.method, seed=first.seed, **limits), now)  # type: ignore[arg-type]
    searcher.run()
    if searcher.status == "interrupted":
        raise KeyboardInterrupt
    with suppress(SolveError):
        if (found := conclude(searcher, now)).verified:
            # A schedule is a solution of the relaxed problem too.
            relaxed = sign * min(sign * found.objective, sign * solution.objective)
            solution = replace(solution, relaxed=relaxed)
    statistics = dict(solution.statistics)
    statistics["description"] += f", and {searcher.evaluations} of the relaxed problem"
    statistics["evaluations"] += searcher.evaluations
    statistics["failed_evaluations"] += searcher.failed
    statistics["compile_seconds"] += searcher.compile_seconds
    return replace(solution, statistics=statistics | {"seconds": time.perf_counter() - began})
