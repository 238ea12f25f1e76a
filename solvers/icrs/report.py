"""From the best point of a search to a checked solution."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...timeseries import curves
from ...timeseries.errors import SolveError
from ...timeseries.names import listing
from .. import progress
from ..dae.dynamics import Dynamics
from ..problem import failures
from ..problem.answer import Answer, with_costs
from ..problem.check import THRESHOLD, chain_violations, verify_chain
from ..problem.joining import join_phases
from ..problem.solution import UNCHECKED, Solution, make_solution
from ..simulation.past import with_delayed_states
from ..simulation.runs import Run, SimulationInputs
from .lines import Line
from .searcher import Searcher


def conclude(searcher: Searcher, began: float, share: float = 1.0) -> Solution:
    """The solution that a search found, checked before a `share` of its time limit is spent.

    Raises `SolveError` if it found no feasible one.
    """
    chain, lines = searcher.chain, searcher.ranked()
    if not lines:
        raise SolveError(_why_none(searcher))
    progress.report("Checking the best point")
    answers = trace(searcher, lines[0], share)
    scales = searcher.scaler.of_answer(answers, searcher.scales, searcher.least)
    check, status = UNCHECKED, "time_limit"
    with suppress(progress.OutOfTimeError), progress.deadline(searcher.after(share)):
        check, status = verify_chain(chain, answers, scales)[0], searcher.status
    broken = chain_violations(chain, answers, scales, [answer.run for answer in answers])
    allowed = 0.0 if searcher.method.rules else THRESHOLD
    infeasible = lines[0].violation > 0 and bool(broken) and broken[0].relative > allowed
    sign, objective = chain.sign, sum(answer.objective for answer in answers)
    # What seemed feasible in the scales of the guess may not be so in the answer's.
    searcher.history = [s for s in searcher.history if sign * (s["objective"] - objective) > 0]
    if check.passed:
        searcher.note(objective)
    status = "infeasible" if infeasible and status == "finished" else status
    report = {"method": "icrs", "check": check, "statistics": statistics(searcher, lines[0], began)}
    parts = [
        make_solution(phase, answer, np.linspace(0, answer.edges[-1], 201), status=status, **report)
        for phase, answer in zip(chain.phases, answers, strict=True)
    ]
    solution = join_phases(chain, parts)
    if solution.status == "infeasible":
        rules = dict.fromkeys(f"'{r.name}'" for phase in chain.phases for r in phase.switch_rules)
        kept = f" Every schedule was held to {listing(rules)}." if rules else ""
        raise SolveError(
            failures.explain_start(chain.phases[0], answers[0].run, scales[0])
            or f"None of {searcher.evaluations} points was feasible: the nearest breaks "
            f"{listing([str(each) for each in broken], most=5)}.{kept} Relax "
            f"{'one of these' if rules else 'what is broken'}, give more evaluations or points, "
            "or try ocp.Hybrid().",
            solution,
        )
    return solution


def _why_none(searcher: Searcher) -> str:
    """Why no point was integrated."""
    if not searcher.failed and searcher.status == "time_limit":
        return "The time_limit passed before any point was integrated. Allow more time."
    chain = searcher.chain
    failures.refuse_nan_in_phases(chain, searcher.guesses)
    runs = chain.sketch([guess.scenario for guess in searcher.guesses])
    reason = runs[-1].failure or ""
    if reason and chain.names:
        reason = f"In the phase '{chain.names[len(runs) - 1]}', timed from its start: {reason}"
    return (
        f"None of {searcher.evaluations} points could be integrated. Give a guess that can "
        f"be simulated, or narrower bounds. {reason}".strip()
    )


def statistics(searcher: Searcher, line: Line, began: float) -> dict[str, Any]:
    """What a search did, up to its best line."""
    plant = searcher.plant
    if plant.fallback:
        names = ["IDAS" if p.dynamics.reduced.kept else "CVODES" for p in searcher.chain.phases]
    else:
        names = ["Rosenbrock" if shot.stiff else "Runge-Kutta" for shot in line.shots]
    integrator = " and ".join(dict.fromkeys(names))
    how = f"compiled {integrator}"
    if plant.fallback:
        how = f"{integrator}, not compiled because {plant.fallback}"
    return {
        "description": (
            f"{'as published, ' if searcher.method.rules else ''}{_form(line)}, "
            f"seed {searcher.seed}; {searcher.evaluations} evaluations by {how}"
        ),
        "seed": searcher.seed,
        "evaluations": searcher.evaluations,
        "failed_evaluations": searcher.failed,
        "points": line.grid.points,
        "compiled": not plant.fallback,
        "fallback": plant.fallback,
        "integrator": integrator,
        "compile_seconds": searcher.compile_seconds,
        "history": searcher.history,
        "seconds": time.perf_counter() - began,
    }


def _form(line: Line) -> str:
    """What the controls are made of."""
    forms, phases = [], len(line.grid.phases)
    for control in line.grid.controls:
        if control.points > control.pieces:
            forms.append(f"{control.points} {'moving' if control.moving else 'fixed'} points")
        else:
            forms.append(
                "free switching times" if control.moving else f"{control.points} constant values"
            )
    return (" and ".join(dict.fromkeys(forms)) or "no controls") + f" in {phases} phases" * (
        phases > 1
    )


def trace(searcher: Searcher, line: Line, share: float) -> list[Answer]:
    """A line's best point with the costs and the trajectories that the search itself integrates."""
    chain, plant = searcher.chain, searcher.plant
    scenarios = plant.scenarios(line.grid, line.point, searcher.starts)
    searcher.probe(line.shots, line.grid, line.point)
    totals = [shot.costs.copy() for shot in line.shots]
    # CVODES only says where the trajectory needs pieces; it must not supply what it is to check.
    explored: list[Run | None] = [None] * len(scenarios)
    with suppress(progress.OutOfTimeError), progress.deadline(searcher.after(share)):
        for k, (phase, scenario) in enumerate(zip(chain.phases, scenarios, strict=True)):
            run = phase.integrator.explore(scenario)
            scenarios[k], explored[k] = run.scenario, None if run.failure else run
    if plant.fallback:
        runs = [run or shot.run for run, shot in zip(explored, line.shots, strict=True)]
    else:
        runs = _record(searcher, line, scenarios, explored)
    return list(map(with_costs, chain.phases, line.answers(chain, runs), totals))


def _record(
    searcher: Searcher,
    line: Line,
    scenarios: Sequence[SimulationInputs],
    explored: Sequence[Run | None],
) -> list[Run]:
    """The compiled integrator's runs, in the pieces of those `explored`."""
    chain, edges, stops, starts = searcher.chain, [], [], []
    for phase, scenario, run, shot in zip(
        chain.phases, scenarios, explored, line.shots, strict=True
    ):
        edges.append(run.edges if run else curves.subdivide(scenario.edges(np.empty(0)), 20))
        nodes = curves.grid(edges[-1] / scenario.end, curves.NODES)
        nodes[:, 0] += 2 * curves.COINCIDENT  # after a jump, not before it
        stops.append(np.maximum.accumulate(nodes.ravel()).clip(0, 1))
        carried = phase.dynamics.reduced.carried
        starts.append(scenario.start.copy())
        starts[-1][carried] = shot.start[: len(carried)]
    shots = searcher.plant.shots(searcher.scales, starts, [s.stiff for s in line.shots], stops)
    searcher.probe(shots, line.grid, line.point)
    runs: list[Run] = []
    for k, phase in enumerate(chain.phases):
        scenario = chain.continued(k, runs, scenarios[k])
        runs.append(_recorded(phase.dynamics, scenario, edges[k], shots[k], explored[k]))
    return runs


def _recorded(
    dynamics: Dynamics, scenario: SimulationInputs, edges: np.ndarray, shot: Any, run: Run | None
) -> Run:
    reduced, x, modes = dynamics.reduced, dynamics.x, run.modes if run else None
    points, count = scenario.points(dynamics, edges), len(reduced.carried)
    points[..., reduced.carried] = shot.record[:, :count].reshape(*points.shape[:2], -1)
    points[0, 0, x] = scenario.start[x]
    points[1:, 0, x] = points[:-1, -1, x]
    if run and modes:
        # The search's switch is within its tolerance of the edge, and algebraics jump with it.
        switches = edges[1:-1][np.any(np.abs(np.diff(modes.values, axis=0)) > 0, axis=1)]
        gaps = curves.distance(points[..., -1], switches)
        near = gaps < 100 * shot.system.tolerance * scenario.end
        points[..., reduced.kept] = np.where(
            near[..., None], run.points[..., reduced.kept], points[..., reduced.kept]
        )
    found = with_delayed_states(dynamics, Run(scenario, edges, points, None, modes))
    reduced.fill(found.points)
    start = found.points[0, 0, : len(scenario.start)].copy()
    return replace(found, scenario=replace(scenario, start=start))
