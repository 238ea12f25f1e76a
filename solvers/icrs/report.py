"""From the best point of a search to a checked solution."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...timeseries import curves
from ...timeseries.errors import SolveError
from ...timeseries.names import listing
from .. import progress
from ..problem import failures
from ..problem.answer import Answer, with_costs
from ..problem.check import THRESHOLD, verify, violations
from ..problem.solution import UNCHECKED, Solution, make_solution
from ..simulation.runs import Run
from .lines import Line
from .searcher import Searcher


def conclude(searcher: Searcher, began: float, share: float = 1.0) -> Solution:
    """The solution that a search found, checked before a `share` of its time limit is spent.

    Raises `SolveError` if it found no feasible one.
    """
    problem, lines = searcher.problem, searcher.ranked()
    if not lines and not searcher.failed and searcher.status == "time_limit":
        raise SolveError("The time_limit passed before any point was integrated. Allow more time.")
    if not lines:
        failures.refuse_nan(problem, searcher.guess)
        reason = problem.integrator.sketch(searcher.guess.scenario).failure or ""
        raise SolveError(
            f"None of {searcher.evaluations} points could be integrated. Give a guess that can "
            f"be simulated, or narrower bounds. {reason}".strip()
        )
    progress.report("Checking the best point")
    answer = trace(searcher, lines[0], share)
    scales = searcher.scaler.of_answer(answer, searcher.scales, searcher.least)
    check, status = UNCHECKED, "time_limit"
    with suppress(progress.OutOfTimeError), progress.deadline(searcher.after(share)):
        check, status = verify(problem, answer, scales)[0], searcher.status
    broken = violations(problem, answer, scales, answer.run)
    allowed = 0.0 if searcher.method.rules else THRESHOLD
    infeasible = lines[0].violation > 0 and bool(broken) and broken[0].relative > allowed
    sign, end = problem.sign, answer.edges[-1]
    # What seemed feasible in the scales of the guess may not be so in the answer's.
    worse = [step for step in searcher.history if sign * (step["objective"] - answer.objective) > 0]
    searcher.history = worse
    if check.passed:
        searcher.note(answer.objective)
    status = "infeasible" if infeasible and status == "finished" else status
    report = {"method": "icrs", "check": check, "statistics": statistics(searcher, lines[0], began)}
    solution = make_solution(problem, answer, np.linspace(0, end, 201), status=status, **report)
    if solution.status == "infeasible":
        raise SolveError(
            failures.explain_start(problem, answer.run, scales)
            or f"None of {searcher.evaluations} points was feasible: the nearest breaks "
            f"{listing([str(each) for each in broken], most=5)}. Relax what is broken, give more "
            "evaluations or points, or try ocp.Hybrid().",
            solution,
        )
    return solution


def statistics(searcher: Searcher, line: Line, began: float) -> dict[str, Any]:
    """What a search did, up to its best line."""
    plant, grid = searcher.plant, line.grid
    if plant.fallback:
        integrator = "IDAS" if searcher.problem.dynamics.reduced.kept else "CVODES"
        how = f"{integrator}, not compiled because {plant.fallback}"
    else:
        integrator = "Rosenbrock" if line.shot.stiff else "Runge-Kutta"
        how = f"compiled {integrator}"
    form = "moving" if searcher.method.moving_grid else "fixed"
    form = f"{grid.points} " + ("constant values" if plant.held else f"{form} points")
    return {
        "description": (
            f"{'as published, ' if searcher.method.rules else ''}{form}, seed {searcher.seed}; "
            f"{searcher.evaluations} evaluations by {how}"
        ),
        "seed": searcher.seed,
        "evaluations": searcher.evaluations,
        "failed_evaluations": searcher.failed,
        "points": grid.points,
        "compiled": not plant.fallback,
        "fallback": plant.fallback,
        "integrator": integrator,
        "compile_seconds": searcher.compile_seconds,
        "history": searcher.history,
        "seconds": time.perf_counter() - began,
    }


def trace(searcher: Searcher, line: Line, share: float) -> Answer:
    """A line's best point with the costs and the trajectory that the search itself integrates."""
    problem, plant = searcher.problem, searcher.plant
    scenario = plant.scenario(line.grid, line.point, searcher.start[problem.dynamics.z])
    searcher.probe(line.shot, line.grid, line.point, plant.stops)
    totals = line.shot.costs.copy()
    # CVODES only says where the trajectory needs pieces; it must not supply what it is to check.
    run = None
    with suppress(progress.OutOfTimeError), progress.deadline(searcher.after(share)):
        run = problem.integrator.explore(scenario)
    if plant.fallback:
        run = run if run and not run.failure else line.shot.run
    else:
        run = _record(searcher, line, run.scenario if run else scenario, run)
    return with_costs(problem, line.answer(run), totals)


def _record(searcher: Searcher, line: Line, scenario: Any, simulated: Run | None) -> Run:
    edges, modes = curves.subdivide(scenario.edges(np.empty(0)), 20), None
    if simulated and not simulated.failure:
        edges, modes = simulated.edges, simulated.modes
    stops = curves.grid(edges / scenario.end, curves.NODES)
    stops[:, 0] += 2 * curves.COINCIDENT  # after a jump, not before it
    stops = np.maximum.accumulate(stops.ravel()).clip(0, 1)
    reduced, start = searcher.problem.dynamics.reduced, scenario.start.copy()
    count = len(reduced.carried)
    start[reduced.carried] = line.shot.start[:count]
    shot = searcher.plant.shot(searcher.scales, start, stops, line.shot.stiff)
    searcher.probe(shot, line.grid, line.point, stops)
    points = scenario.points(searcher.problem.dynamics, edges)
    points[..., reduced.carried] = shot.record[:, :count].reshape(*points.shape[:2], -1)
    x = searcher.problem.dynamics.x
    points[0, 0, x] = scenario.start[x]
    points[1:, 0, x] = points[:-1, -1, x]
    if simulated and modes:
        # The search's switch is within its tolerance of the edge, and algebraics jump with it.
        switches = edges[1:-1][np.any(np.abs(np.diff(modes.values, axis=0)) > 0, axis=1)]
        gaps = curves.distance(points[..., -1], switches)
        near = gaps < 100 * searcher.plant.tolerance * scenario.end
        points[..., reduced.kept] = np.where(
            near[..., None], simulated.points[..., reduced.kept], points[..., reduced.kept]
        )
    reduced.fill(points)
    scenario = replace(scenario, start=points[0, 0, : len(start)].copy())
    return Run(scenario, edges, points, None, modes)
