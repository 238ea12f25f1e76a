"""The same solver behind the interface of `pyomo.contrib.solver`, and as `ipopt_v2`."""

import datetime
import time
from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ADVANCED_OPTION, ConfigList
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.core.staleflag import StaleFlagManager

from ...timeseries.errors import ModelError
from . import wheel
from .engine import Engine, Outcome
from .errors import InputError
from .options import ipopt_options
from .results import STATUSES


class Loader(SolutionLoader):
    """The values and multipliers of one solve."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self._pyomo_model = outcome.parts.block

    def get_number_of_solutions(self) -> int:
        """1 if IPOPT left an iterate, and else 0."""
        return int(bool(self._outcome.values))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """The values of these variables, or of all."""
        return ComponentMap(self._select(None, vars_to_load))

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """The multipliers of these constraints, or of all."""
        return dict(self._select("dual", cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """The bound multipliers of these variables, or of all."""
        return ComponentMap(self._select("rc", vars_to_load))

    def load_import_suffixes(self) -> None:
        """Replace the contents of the model's import suffixes."""
        for name, suffix in self._collect_and_clear_import_suffixes().items():
            suffix.update(self._outcome.multipliers.get(name, ()))

    def _select(self, name: str | None, wanted: Sequence[Any] | None) -> list[tuple[Any, float]]:
        outcome = self._outcome
        if not outcome.values:
            raise NoSolutionError(outcome.message)
        pairs = outcome.multipliers[name] if name else outcome.values
        if wanted is None:
            return pairs
        ids = set(map(id, wanted))
        return [pair for pair in pairs if id(pair[0]) in ids]


class ContribSolver(Ipopt):
    """Pyomo's newer IPOPT interface, with the executable replaced."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._engine = Engine()

    def available(self) -> Any:
        """Whether the casadi wheel has IPOPT."""
        return Availability.FullLicense if wheel.available() else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        """IPOPT's version."""
        return wheel.version()

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Whether IPOPT can use this linear solver itself, without falling back to MUMPS."""
        return wheel.accepts(linear_solver=linear_solver)

    def solve(self, model: Any, **settings: Any) -> Results:
        """Solve a model or a block. `settings` override `self.config` for this call."""
        began, timestamp = time.perf_counter(), datetime.datetime.now(datetime.UTC)
        config = self.config(value=settings, preserve_implicit=True)
        if config.timer is None:
            config.timer = HierarchicalTimer()
        options = ipopt_options(config.solver_options.value(), config.time_limit)
        StaleFlagManager.mark_all_as_stale()
        config.timer.start("ipopt")
        try:
            outcome = self._engine.solve(model, options, config.writer_config, config.tee)
        finally:
            config.timer.stop("ipopt")
        results = self._results(outcome)
        optimal = results.solution_status == SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not optimal:
            raise _NotOptimalError(
                f"{outcome.message} For the results of such a solve, set "
                "raise_exception_on_nonoptimal_result=False."
            )
        if config.load_solutions:
            if not outcome.values:
                raise _NothingToLoadError(
                    f"{outcome.message} There is no solution to load. For the results of such a "
                    "solve, set load_solutions=False."
                )
            results.solution_loader.load_solution()
        results.incumbent_objective = outcome.objective if optimal else None
        results.solver_config = config
        results.timing_info.start_timestamp = timestamp
        results.timing_info.timer = config.timer
        results.timing_info.wall_time = time.perf_counter() - began
        return results

    def _results(self, outcome: Outcome) -> Results:
        results = Results()
        condition, status = STATUSES[outcome.status][3:]
        results.termination_condition = TerminationCondition[condition]
        results.solution_status = SolutionStatus[status]
        results.solution_loader = Loader(outcome)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_log = outcome.log
        extra = results.extra_info
        extra.solver_message, extra.reused = outcome.message, outcome.reused
        extra.iteration_count, extra.return_code = outcome.iterations, 0
        if "Number of Iterations" in outcome.log:
            logged = self._parse_ipopt_output(outcome.log)
            logged.pop("iters", None)
            results.timing_info.update(logged.pop("cpu_seconds", {}))
            if table := logged.pop("iteration_log", None):
                extra.add("iteration_log", ConfigList(table, visibility=ADVANCED_OPTION))
            extra.update(logged)
        return results


class WrappedSolver(LegacySolverWrapper, ContribSolver):
    """`ContribSolver` with the calls and results of `pyo.SolverFactory`'s solvers."""

    def _map_results(self, model: Any, results: Results) -> tuple:
        # Pyomo's tables have no entry for an empty model.
        if results.termination_condition == TerminationCondition.emptyModel:
            raise InputError(f"{results.extra_info.solver_message} Unfix or activate some.")
        mapped, solution = super()._map_results(model, results)
        mapped.solver.message = results.extra_info.solver_message
        mapped.solver.iterations = results.extra_info.iteration_count
        mapped.solver.reused = results.extra_info.reused
        return mapped, solution


class _NotOptimalError(ModelError, NoOptimalSolutionError):
    pass


class _NothingToLoadError(ModelError, NoSolutionError):
    pass
