"""Planning from the last plan shifted: by Newton's method where that works, else by IPOPT."""

import math
import time
from collections.abc import Iterator

import casadi as ca
import numpy as np

from ...controllers.base import Plan, StepError
from ...formulations.collocation import Direct, RealTime
from ..collocation.parametric import Receding
from ..nlp.ipopt import NEAR, SCALED, Result, prepare, run_prepared
from ..problem.planning import Numbers
from . import iterations as newton
from .condensed import Condensed, Estimate

_TOLERANCE = 1e-7
_COLD = {"bound_relax_factor": 0.0, "max_iter": 1000} | SCALED
# The last plan is nearly the answer, so nothing may push it away from its bounds.
_WARM = {
    "max_iter": 300,
    "tol": _TOLERANCE,
    "mu_init": 1e-7,
    "nlp_scaling_method": "none",
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
}
_STARTS: dict[str, dict] = {"warm": _WARM, "near": NEAR | {"max_iter": 300}, "far": {}}
# With more decisions left after condensing, IPOPT's sparse steps are the cheaper ones.
_MOST_DENSE = 300


class GradientPlanner:
    """Solves a receding program. `last` is the answer that the next step starts from."""

    def __init__(self, receding: Receding, method: Direct | RealTime) -> None:
        self.receding, self.method = receding, method
        self.real_time = isinstance(method, RealTime)
        dense = (
            receding.size - receding.layout.elements()[0].size - receding.program.dynamics.x.stop
        )
        # Options are IPOPT's, so whoever gives some wants IPOPT to run.
        wanted = self.real_time or (dense <= _MOST_DENSE and not method.options)
        functions = dict(receding.functions)
        for name in ("nlp", "jac_g") if self.real_time else ():
            # Merging repeated terms takes as long as a hundred steps, and saves a tenth of each.
            if functions[name].is_a("SXFunction"):
                functions[name] = functions[name].expand(name, {"cse": True})
        self._condensed = Condensed(receding.layout, functions) if wanted else None
        self._solvers: dict[str, ca.Function] = {}
        self.reset()

    def reset(self) -> None:
        """Forget the last answer."""
        self.last: Estimate | None = None
        self._misses = self._pause = 0
        self._prepared: Numbers | None = None

    def prepare(self, numbers: Numbers) -> None:
        """Do all of a real-time step that does not need the state."""
        self._prepared = None
        if self.real_time and self.last is not None and self._condensed:
            self.receding.set(numbers)
            self._start = self.receding.shifted(self.last, numbers.shift)
            self._condensed.set_sides(self.receding.sides)
            self._condensed.linearise(self._start.decisions)
            if self._condensed.condense(self._start.multipliers, exact=False):
                self._prepared = numbers

    def plan(self, numbers: Numbers) -> Plan:
        """The best inputs. Raises `StepError` if there are none in time."""
        due, iterations = time.perf_counter() + (self.method.time_limit or math.inf), 0
        with np.errstate(all="ignore"):
            for status, outcome in self._by_newton(numbers, due):
                iterations += outcome.iterations
                if outcome.accepted:
                    self.last = outcome.estimate
                    if time.perf_counter() > due:
                        raise self._too_late()
                    return self.receding.plan(self.last, status, outcome.objective, iterations)
        failures = []
        for result in self._by_ipopt(numbers):
            iterations += result.iterations
            late = time.perf_counter() > due or result.status == "time_limit"
            # However late, it is the best start for the next step.
            if result.converged or (late and np.isfinite(result.decisions).all()):
                self.last = self.receding.scaled(result)
            if late:
                raise self._too_late()
            if result.converged and self.last:
                objective = float(result.rows[0] / self.receding.nlp.row_table[2, 0])
                return self.receding.plan(self.last, result.status, objective, iterations)
            failures.append(result)
        worst = next((each for each in failures if each.status == "infeasible"), failures[-1])
        raise StepError(worst.status, self.receding.explain(worst))

    def _too_late(self) -> StepError:
        limit = self.method.time_limit or self.method.options.get("max_wall_time", 0)
        return StepError("time_limit", f"It took longer than the time limit of {limit:g} s.")

    def _by_newton(self, numbers: Numbers, due: float) -> Iterator[tuple[str, newton.Outcome]]:
        receding, condensed = self.receding, self._condensed
        if self._prepared is None or not self._prepared.same_but_for_the_state(numbers):
            self.prepare(numbers)
        ready, self._prepared = self._prepared is not None, None
        if ready and condensed and isinstance(self.method, RealTime):
            receding.set_state(numbers.state)
            yield "real_time", newton.one_step(condensed, self._start, self.method.residual)
        receding.set(numbers)
        self._pause -= 1
        if condensed and self.last is not None and self._pause < 0:
            condensed.set_sides(receding.sides)
            start = receding.shifted(self.last, numbers.shift)
            outcome = newton.converge(condensed, start, _TOLERANCE, due)
            # While the method keeps failing, it is tried ever more rarely.
            self._pause = 0 if outcome.accepted else min(2**self._misses - 1, 8)
            self._misses = 0 if outcome.accepted else self._misses + 1
            yield "optimal", outcome

    def _by_ipopt(self, numbers: Numbers) -> Iterator[Result]:
        receding = self.receding
        if self.last is not None:
            start = receding.shifted(self.last, numbers.shift)
            yield self._ipopt("warm", start.decisions, start.multipliers)
            yield self._ipopt("near", start.decisions)
        for k, decisions in enumerate(receding.cold_starts(numbers)):
            if not k:
                yield self._ipopt("near", decisions)
            yield self._ipopt("far", decisions)

    def _ipopt(self, kind: str, start: np.ndarray, multipliers: np.ndarray | None = None) -> Result:
        receding, method = self.receding, self.method
        limit = {"max_wall_time": method.time_limit} if method.time_limit else {}
        options = _COLD | _STARTS[kind] | limit | dict(method.options)
        if kind not in self._solvers:
            self._solvers[kind] = prepare(receding.functions, options, gradient=False)
        receding.nlp.decision_table[2] = start * receding.scale[: receding.size]
        return run_prepared(self._solvers[kind], receding.nlp, options, multipliers)
