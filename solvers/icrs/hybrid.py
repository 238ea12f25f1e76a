"""A stochastic search, then collocation from its best points."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...timeseries.errors import SolveError
from ..collocation.collocate import Collocator
from ..problem.ocp import ContinuousOcp
from ..problem.solution import Solution
from .grid import control_curves
from .lines import Line
from .report import conclude, statistics, trace
from .searcher import Searcher
from .settings import SearchSettings

# The search need only find the right valley, so it gets this share of the usual budget.
_SHARE = 0.5


def solve_hybrid(
    problem: ContinuousOcp, search: SearchSettings, collocation: Any, starts: int, began: float
) -> Solution:
    """The best of the solutions that collocation reaches, or else the search's own.

    The search's time limit covers both parts.
    """
    limit = search.time_limit
    searcher = Searcher(problem, replace(search, time_limit=limit and limit / 2), _SHARE)
    searcher.run()
    found: list[Solution] = []
    errors: list[SolveError] = []
    try:
        for line in _distinct(searcher, starts):
            left = limit and limit - (time.perf_counter() - searcher.began)
            if searcher.status == "interrupted" or (left is not None and left <= 0):
                break
            try:
                found.append(_polish(searcher, collocation, line, left))
            except SolveError as error:
                errors.append(error)
    except KeyboardInterrupt:
        searcher.status = "interrupted"
    if not any(solution.verified for solution in found):
        with suppress(SolveError):
            found.append(conclude(searcher, began))
    if not found:
        if errors:
            raise errors[0]
        conclude(searcher, began)
    return _combine(searcher, found, began)


def _distinct(searcher: Searcher, count: int) -> Iterator[Line]:
    """The best lines, leaving out those that have come to the same controls as a better one."""
    taken: list[tuple[Line, np.ndarray]] = []
    for line in searcher.ranked():
        grid, point = line.grid, line.point
        times = np.linspace(0, point[grid.end], 200)
        widths = np.where(grid.upper > grid.lower, grid.upper - grid.lower, 1.0)
        controls = enumerate(control_curves(grid, point))
        rows = [control(times) / widths[k * grid.points] for k, control in controls]
        place = np.array(rows + [np.full(len(times), v) for v in (point / widths)[grid.end :]])
        if len(taken) < count and all(
            line.origin is not other.origin and np.abs(place - there).mean(axis=1).max() > 0.1
            for other, there in taken
        ):
            taken.append((line, place))
            yield line


def _polish(searcher: Searcher, collocation: Any, line: Line, left: float | None) -> Solution:
    limits = [limit for limit in (left, collocation.time_limit) if limit]
    settings = replace(collocation, time_limit=min(limits, default=None))
    collocator = Collocator(searcher.problem, settings, time.perf_counter())
    solution = collocator.solve(("a point of the search", trace(searcher, line).run))
    if solution.verified:
        searcher.note(solution.objective)
    elif solution.status == "interrupted":
        searcher.status = "interrupted"
    return solution


def _combine(searcher: Searcher, found: list[Solution], began: float) -> Solution:
    sign = searcher.problem.sign
    best = min(found, key=lambda s: (not s.verified, not s.check.passed, sign * s.objective))
    search = statistics(searcher, searcher.ranked()[0], began)
    then = "no better by collocation" if best.method == "icrs" else best.statistics["description"]
    search["description"] += f"; then {then}"
    search["optima"] = [solution.objective for solution in found if solution.verified]
    status = "interrupted" if searcher.status == "interrupted" else best.status
    return replace(best, method="hybrid", status=status, statistics={**best.statistics, **search})
