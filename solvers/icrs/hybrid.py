"""A stochastic search, then collocation from its best points."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...formulations.collocation import first_mesh
from ...timeseries.errors import SolveError
from .. import progress
from ..collocation.collocate import Collocator
from ..collocation.lengths import with_length
from ..collocation.rivals import best_of, rivals_of
from ..integer.scheduler import solve_integer
from ..integer.uses import require_grids
from ..problem.chain import Chain
from ..problem.solution import Solution
from .grids import constants_of, control_curve, values_of
from .lines import Line
from .report import conclude, statistics, trace
from .searcher import Searcher
from .settings import SearchSettings

# The search need only find the right valley, so it gets this share of the usual budget.
_SHARE = 0.5


def solve_hybrid(
    chain: Chain, search: SearchSettings, collocation: Any, starts: int, began: float
) -> Solution:
    """The best of the solutions that collocation reaches, or the search's own if that is better.

    The search's time limit covers both parts.
    """
    limit, integer = search.time_limit, any(phase.integers for phase in chain.phases)
    require_grids(chain, collocation.controls)
    for phase in chain.phases:
        first_mesh(collocation, phase)  # refuses a faulty mesh before the search
    # The search is given half the limit, so that a share of 2 of that is the whole.
    searcher = Searcher(chain, replace(search, time_limit=limit and limit / 2), began, _SHARE)
    searcher.run()
    own, polished, errors = None, list[Solution](), list[SolveError]()
    try:
        own = conclude(searcher, began, share=1.5)
    except SolveError as error:
        errors.append(error)
    with progress.deadline(searcher.after(2.0)):
        try:
            # Collocation's own sequences may have more switches than the search has room for.
            for line in [*_distinct(searcher, starts), *[None] * integer]:
                if searcher.status == "interrupted" or progress.time_left() <= 0:
                    break
                try:
                    polished.append(_polish(searcher, collocation, line))
                except SolveError as error:
                    errors.append(error)
                collocation = replace(collocation, starts=None)  # they would be the same again
        except progress.OutOfTimeError:
            pass
        except KeyboardInterrupt:
            searcher.status = "interrupted"
    if not own and not polished:
        # Collocation's, if any, says more of the cause.
        raise errors[-1 if integer else min(1, len(errors) - 1)]
    return _combine(searcher, own, polished, collocation.tolerance, began)


def _distinct(searcher: Searcher, count: int) -> Iterator[Line]:
    """The best lines, leaving out those that have come to the same controls as a better one."""
    taken: list[tuple[Line, np.ndarray]] = []
    for line in searcher.ranked():
        grid, point = line.grid, line.point
        shares = np.linspace(0, 1, 200)
        widths = np.where(grid.upper > grid.lower, grid.upper - grid.lower, np.inf)
        for u in grid.controls:  # the first value may be given
            widths[u.values] = np.ptp([values_of(u, grid.lower), values_of(u, grid.upper)]) or 1.0
        rows = [
            control_curve(u, point)(shares * point[u.end]) / widths[u.values] for u in grid.controls
        ]
        constants = np.concatenate([constants_of(phase, point / widths) for phase in grid.phases])
        place = np.array(rows + [np.full(len(shares), value) for value in constants])
        if len(taken) < count and all(
            line.origin is not other.origin and np.abs(place - there).mean(axis=1).max() > 0.1
            for other, there in taken
        ):
            taken.append((line, place))
            yield line


def _polish(searcher: Searcher, collocation: Any, line: Line | None) -> Solution:
    """Collocation's solution from a line's best point, or with no line from its own starts."""
    chain, start = _with_lengths(searcher, line), None
    if line:
        start = "a point of the search", [answer.run for answer in trace(searcher, line, share=2.0)]
    limit = min(max(progress.time_left(), 1e-9), collocation.time_limit or math.inf)
    settings = replace(collocation, time_limit=limit if limit < math.inf else None)
    if any(phase.integers for phase in chain.phases):
        solution = solve_integer(chain, settings, time.perf_counter(), start)
    else:
        solution = Collocator(chain, settings, time.perf_counter()).solve(start)
    if solution.verified:
        searcher.note(solution.objective)
    elif solution.status == "interrupted":
        searcher.status = "interrupted"
    return solution


def _with_lengths(searcher: Searcher, line: Line | None) -> Chain:
    """The problem with the delays that a line, or else the best, has chosen. A mesh needs them."""
    phases, line = list(searcher.chain.phases), line or next(iter(searcher.ranked()), None)
    for k, phase in enumerate(searcher.chain.phases):
        for length in phase.dynamics.free_lengths:
            entry = 1 + phase.dynamics.index[length.name] - phase.dynamics.p.start
            value = constants_of(line.grid.phases[k], line.point)[entry] if line else length.value
            phases[k] = with_length(phases[k], length, value)
    return replace(searcher.chain, phases=tuple(phases))


def _beats(own: Solution, other: Solution, sign: int, tolerance: float) -> bool:
    """Whether the search's solution is to be preferred to collocation's, which has costates."""
    if not own.check.passed or not other.check.passed:
        return own.check.passed or (not other.check.passed and best_of([other, own], sign) is own)
    # The search may gain a little by what the check lets pass.
    slack = (tolerance + own.check.objective_error + 10 * own.check.violation) * abs(own.objective)
    gain = sign * (other.objective - own.objective)
    return gain > (-slack if own.verified and not other.verified else slack)


def _combine(
    searcher: Searcher,
    own: Solution | None,
    polished: list[Solution],
    tolerance: float,
    began: float,
) -> Solution:
    sign = searcher.chain.sign
    best = best_of(polished or [own] if own else polished, sign)
    best = own if own and _beats(own, best, sign, tolerance) else best
    search = statistics(searcher, searcher.ranked()[0], began)
    then = "no better by collocation" if best is own else best.statistics["description"]
    search["description"] += f"; then {then}"
    optima = [each.objective for each in polished if each.verified]
    search["optima"] = optima + [best.objective] * (best is own and best.verified)
    others = [*optima, *(rival for each in polished for rival in each.rivals)]
    if any(phase.integers for phase in searcher.chain.phases):
        others = []  # every sequence has an optimum of its own
    search["rivals"] = rivals_of(best, [(v, tolerance * abs(v)) for v in others], sign)
    status = "interrupted" if searcher.status == "interrupted" else best.status
    known = [each.relaxed for each in polished if each.relaxed is not None]
    relaxed = (
        sign * min(sign * each for each in known + [best.objective] * best.verified)
        if known
        else None
    )
    report = {**best.statistics, **search}
    return replace(best, method="hybrid", status=status, statistics=report, relaxed=relaxed)
