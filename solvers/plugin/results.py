"""An outcome as the results object of `pyo.SolverFactory`'s solvers."""

import re
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from .engine import Outcome
from .errors import InputError

# For Pyomo's older interface: the termination condition, the solver's status, and the solution's
# if there is one to load. Then for its newer one: the condition, and the solution's status.
STATUSES: dict[str, tuple] = {
    "optimal": ("optimal", "ok", "optimal", "convergenceCriteriaSatisfied", "optimal"),
    "acceptable": ("optimal", "ok", "optimal", "convergenceCriteriaSatisfied", "optimal"),
    "infeasible": ("infeasible", "warning", "infeasible", "locallyInfeasible", "infeasible"),
    "contradictory": ("infeasible", "warning", None, "provenInfeasible", "noSolution"),
    "unbounded": ("unbounded", "warning", None, "unbounded", "unknown"),
    "iteration_limit": ("maxIterations", "warning", "stoppedByLimit", "iterationLimit", "unknown"),
    "time_limit": ("maxTimeLimit", "warning", "stoppedByLimit", "maxTimeLimit", "unknown"),
    "overdetermined": ("other", "warning", None, "error", "noSolution"),
    "invalid_number": ("internalSolverError", "error", None, "error", "unknown"),
    "failed": ("internalSolverError", "error", None, "error", "unknown"),
    "empty": (None, None, None, "emptyModel", "noSolution"),
}


def solver_results(outcome: Outcome, wanted: Iterable[str]) -> SolverResults:
    """The results, with the multipliers that the block imports or a `wanted` pattern matches."""
    parts, results = outcome.parts, SolverResults()
    condition, status, solution_status = STATUSES[outcome.status][:3]
    problem, solver = results.problem, results.solver
    problem.name = parts.block.name
    problem.number_of_variables = outcome.variables
    problem.number_of_constraints = outcome.constraints
    problem.number_of_objectives = len(parts.objectives)
    problem.sense = pyo.minimize if parts.sign > 0 else pyo.maximize
    solver.status = SolverStatus[status]
    solver.termination_condition = TerminationCondition[condition]
    solver.message = outcome.message
    solver.id = outcome.code
    solver.error_rc = 0
    solver.time = sum(outcome.seconds.values())
    solver.iterations = outcome.iterations
    solver.reused = outcome.reused
    results._smap = results._smap_id = None
    if solution_status:
        patterns = [*wanted, *(part.local_name for part in parts.suffixes if part.import_enabled())]
        solution, results._smap = _solution(outcome, patterns)
        solution.status = SolutionStatus[solution_status]
        results.solution.insert(solution)
    if not isinstance(parts.block, IBlock):
        if not hasattr(parts.block, "solutions"):
            parts.block.solutions = ModelSolutions(parts.block)
    elif solution_status:
        solution.symbol_map, solution.default_variable_value = results._smap, None
    return results


def load(block: Any, results: SolverResults) -> None:
    """Move the solution from `results` into the block."""
    if results.solver.status == SolverStatus.error:
        raise InputError(
            f"Cannot load a SolverResults object with bad status: error. {results.solver.message} "
            "Start where every function is defined, or bound and scale the variables. "
            "With load_solutions=False the results are returned instead."
        )
    if not isinstance(block, IBlock):
        block.solutions.load_from(results)
    elif len(results.solution):
        block.load_solution(results.solution(0))
    results._smap = None
    results.solution.clear()


def _solution(outcome: Outcome, patterns: list[str]) -> tuple[Solution, SymbolMap]:
    solution, symbols = Solution(), SymbolMap()
    solution.message = outcome.message
    entries: dict[int, dict[str, float]] = {}

    def add(table: dict, letter: str, pairs: list[tuple[Any, float]], key: str) -> None:
        labels = [f"{letter}{i}" for i in range(len(pairs))]
        symbols.addSymbols(zip([part for part, _ in pairs], labels, strict=True))
        for label, (part, value) in zip(labels, pairs, strict=True):
            table[label] = entries[id(part)] = {key: value}

    add(solution.variable, "v", outcome.values, "Value")
    if outcome.objective is not None:
        add(solution.objective, "o", [(outcome.parts.objectives[0], outcome.objective)], "Value")
    for name, pairs in outcome.multipliers.items():
        if not any(re.match(pattern, name) for pattern in patterns):
            continue
        if name == "dual":
            add(solution.constraint, "c", pairs, "Dual")
        else:
            for variable, value in pairs:
                entries[id(variable)][name] = value
    return solution, symbols
