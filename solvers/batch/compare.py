"""One problem by several methods and seeds, each judged by the same simulation."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from ...formulations.phases import Phases
from ...formulations.problem import OptimalControl
from ...timeseries.errors import ModelError, OcpError, number, whole
from .. import progress, threads
from ..methods import ICRS, Collocation, Hybrid
from ..problem.chain import as_chain
from ..problem.method import Can, Method, require
from ..problem.reading import alternatives
from ..problem.solution import Solution
from ..solve import solve_quietly, why_unverified
from .sweep import Failure, run_cases

if TYPE_CHECKING:
    from .comparison import Comparison

_SEEDS = 3
_USUAL: dict[str, Method] = {"collocation": Collocation(), "icrs-paper": ICRS.paper(10)}
_USUAL |= {"icrs": ICRS(), "hybrid": Hybrid()}


def compare(
    problem: OptimalControl | Phases,
    methods: Mapping[str, Method] | None = None,
    seeds: int | Iterable[int] | None = None,
    executor: Executor | None = None,
    *,
    published: Mapping[str, float] | None = None,
) -> "Comparison":
    """A DataFrame with a row for each method, which tells of its median run.

    Stochastic methods run on each of `seeds`, a list or a count; by default on their own seed,
    or on three if they have none. A method that fails gets a row that says why.
    """
    from .comparison import Comparison

    methods = _USUAL if methods is None else methods
    runs = _plan(methods, seeds)
    known = {str(k): number(v, f"The published '{k}'") for k, v in dict(published or {}).items()}
    with threads.exclusive:
        chain = as_chain(alternatives(problem)[0])
        for phase in chain.phases:
            phase.tables  # noqa: B018  (a faulty problem is no method's failure)
    done: dict[tuple, tuple[Solution | None, str]] = {}
    with progress.showing(), suppress(KeyboardInterrupt):
        for key, result in run_cases(partial(_run, problem), runs, executor):
            done[key] = (None, result.error) if isinstance(result, Failure) else result
            if getattr(done[key][0], "status", None) == "interrupted":
                break
    rows, solutions, typical = {}, {}, {}
    for label in methods:
        outcomes = [done[key] for key in runs if key[0] == label and key in done]
        solutions[label] = [solution for solution, _ in outcomes if solution]
        rows[label], median = _row(outcomes, chain.sign)
        if median:
            typical[label] = median
    return Comparison.of(rows, solutions, typical, known, chain.sign, len(done) == len(runs))


def _plan(methods: Mapping[str, Method], seeds: int | Iterable[int] | None) -> dict[tuple, Method]:
    """The method of each run, by its label and its number."""
    if not isinstance(methods, Mapping) or not methods:
        raise ModelError("Give the methods by label, as in methods={'search': ocp.ICRS()}.")
    if isinstance(seeds, Iterable):
        given = [whole(seed, "A seed", least=0) for seed in seeds]
    else:
        given = list(range(_SEEDS if seeds is None else whole(seeds, "The number of seeds")))
    if not given:
        raise ModelError("There are no seeds. Give their number, or a list such as [0, 1, 2].")
    runs: dict[tuple, Method] = {}
    for label, method in methods.items():
        require(method, Can.SOLVE)
        if Can.SEED not in method.can or (seeds is None and method.seed is not None):
            runs[label, 0] = method
        else:
            runs |= {(label, k): replace(method, seed=seed) for k, seed in enumerate(given)}  # type: ignore[type-var]
    return runs


def _run(problem: OptimalControl | Phases, method: Method) -> tuple[Solution | None, str]:
    """A solution, if there is one, and what is wrong with it."""
    try:
        solution = solve_quietly(problem, method)
    except OcpError as error:
        return None, str(error)
    return solution, "" if solution.verified else why_unverified(solution)


def _row(outcomes: list[tuple[Solution | None, str]], sign: int) -> tuple[dict, Solution | None]:
    """A method's row, and the run that it describes: the median, or the worse of two."""
    found = [solution for solution, _ in outcomes if solution]
    good = [solution for solution in found if solution.verified]
    faults = [fault for _, fault in outcomes if fault]
    row: dict[str, Any] = {"runs": len(outcomes), "verified": bool(good) and not faults}
    row["message"] = faults[0] if faults else "" if outcomes else "The comparison was interrupted."
    if faults and len(outcomes) > 1:
        row["message"] = f"{len(faults)} of {len(outcomes)} runs: {faults[0]}"
    if not found:
        return row | {"status": "failed" if outcomes else "not run"}, None
    ranked = sorted(good or found, key=lambda solution: sign * solution.objective)
    median = ranked[len(ranked) // 2]
    simulated = [solution.check.objective for solution in ranked]
    compiling = [solution.statistics.get("compile_seconds", 0.0) for solution in [median, *found]]
    return row | {
        "objective": median.objective,
        "simulated": median.check.objective,
        "violation": median.check.violation,
        "best": simulated[0],
        "spread": max(simulated) - min(simulated) if len(simulated) > 1 else math.nan,
        "evaluations": median.statistics["evaluations"],
        "seconds": median.statistics["seconds"] - compiling[0],
        "compile_seconds": max(compiling),
        "status": median.status,
    }, median
