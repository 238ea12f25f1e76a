"""Planning from the last plan shifted: by Newton's method where that works, else by IPOPT."""

import math
import time
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from ...formulations.collocation import MeshSettings
from ..collocation.parametric import NlpParameters, ParametricNlp, PrimalDual, primal_dual
from ..dae.corners import Corners
from ..nlp.assembly import Nlp
from ..nlp.ipopt import NEAR, SCALED, Result, prepare, run_prepared
from ..problem.planning import Plan, Planner, Receding, StepError, StepParameters, too_late
from .condensed import Condensed, Condenser
from .iterations import NewtonSteps, solve_sqp
from .realtime import rti_feedback, rti_prepare
from .switches import MeshWatch

TOLERANCE, MOST_STEPS = 1e-7, 15
_COLD = {"bound_relax_factor": 0.0, "max_iter": 1000} | SCALED
# The last plan is nearly the answer, so nothing may push it away from its bounds.
_WARM = {
    "max_iter": 300,
    "tol": TOLERANCE,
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
# Just before they are due, constraints may outnumber the inputs that are left, and the least error
# of the mesh makes them infeasible. They then give way by these shares of their size, in turn.
_GIVES = 1e-6, 1e-5, 1e-4


class GradientPlanner(Planner):
    """Given a `residual`, a real-time step is tried first, and kept if it leaves no more."""

    def __init__(
        self, receding: Receding, first: StepParameters, method: MeshSettings, residual: float = 0.0
    ) -> None:
        self.method, self.residual = method, residual
        self.nlp = nlp = ParametricNlp(receding, first)
        self._initial = receding.problem.parameters.initial
        dense = nlp.size - nlp.segment.elements()[0].size - nlp.segment.dynamics.x.stop
        # Options are IPOPT's, so whoever gives some wants IPOPT to run.
        self._by_sqp = residual or (dense <= _MOST_DENSE and not method.options)
        functions = dict(nlp.functions)
        for name in ("nlp", "jac_g") if residual else ():
            # Merging repeated terms takes as long as a hundred steps, and saves a tenth of each.
            if functions[name].is_a("SXFunction"):
                functions[name] = functions[name].expand(name, {"cse": True})
        self._condenser = Condenser(nlp.segment, functions)
        self._corners = Corners(nlp.segment.nlp)
        self._watch = MeshWatch(receding)
        self._gives = sorted({*_GIVES, residual} - {0.0}) if nlp.due else []
        self._solvers: dict[str, ca.Function] = {}
        self.reset()

    def reset(self) -> None:
        self.last, self._misses, self._pause = None, 0, 0
        self._prepared: tuple[StepParameters, Condensed | None] | None = None

    def follow(self, before: Planner) -> None:
        assert isinstance(before, GradientPlanner)
        self.last = self.nlp.start
        self._watch.follow(before._watch)

    def prepare(self, step: StepParameters) -> None:
        self._prepared = (step, self._prepare(step)) if self.residual and self.last else None

    def _prepare(self, step: StepParameters) -> Condensed | None:
        start = self.nlp.shifted(self.last, step.shift)
        return rti_prepare(self._condenser, start, self.nlp.parameters(step))

    def plan(self, step: StepParameters) -> Plan:
        plan = self._solve(step)
        if self._watch and plan.points:
            with np.errstate(all="ignore"):
                self._watch.look(plan.points())
        return plan

    def _solve(self, step: StepParameters) -> Plan:
        nlp, limit = self.nlp, self.method.time_limit
        due, count = time.perf_counter() + (limit or math.inf), 0
        with np.errstate(all="ignore"):
            if self.residual and self.last and (qp := self._ready(step)):
                count, given, status = 1, qp.at.parameters, "real_time"
                found = rti_feedback(self._condenser, qp, nlp.state(step), self.residual)
            if not count or not found:
                given, status = self._parameters(step), "optimal"
                found, steps = self._by_newton(step, given, due)
                count += steps
        if found:
            self.last, objective = found
            if time.perf_counter() > due:
                raise too_late(limit)
            return nlp.plan(self.last.decisions, given.offsets, status, objective, count)
        failures = []
        for result in self._by_ipopt(step, given):
            count += result.iterations
            late = time.perf_counter() > due or result.status == "time_limit"
            # However late, it is the best start for the next step.
            if result.converged or (late and np.isfinite(result.decisions).all()):
                self.last = primal_dual(result)
            if late:
                raise too_late(limit or self.method.options.get("max_wall_time", 0))
            if result.converged:
                objective = float(result.rows[0])
                return nlp.plan(result.decisions, given.offsets, result.status, objective, count)
            failures.append(result)
        worst = next((each for each in failures if each.status == "infeasible"), failures[-1])
        raise StepError(worst.status, nlp.explain(worst, step) + self._watch.doubt())

    def _parameters(self, step: StepParameters) -> NlpParameters:
        return self.nlp.parameters(step)

    def _ready(self, step: StepParameters) -> Condensed | None:
        """What was prepared, if that was for the same step but for its state; or else anew."""
        prepared, self._prepared = self._prepared, None
        if prepared:
            theirs, values = prepared[0], step.values.copy()
            values[self._initial] = theirs.values[self._initial]
            pairs: Any = zip(theirs, step._replace(values=values), strict=True)
            if all(np.array_equal(one, other, equal_nan=True) for one, other in pairs):
                return prepared[1]
        return self._prepare(step)

    def _by_newton(
        self, step: StepParameters, given: NlpParameters, due: float
    ) -> tuple[tuple[PrimalDual, float] | None, int]:
        """The optimum and its objective if SQP finds them, and the number of its steps."""
        self._pause -= 1
        if not (self._by_sqp and self.last and self._pause < 0):
            return None, 0
        start = self._condenser.linearise(self.nlp.shifted(self.last, step.shift), given)
        steps = NewtonSteps(self._condenser)
        at, count, converged = solve_sqp(steps, start, TOLERANCE, MOST_STEPS, due)
        # While the method keeps failing, it is tried ever more rarely.
        self._pause = 0 if converged else min(2**self._misses - 1, 8)
        self._misses = 0 if converged else self._misses + 1
        return (at.point, at.objective) if converged else None, count

    def _by_ipopt(self, step: StepParameters, given: NlpParameters) -> Iterator[Result]:
        if self.last:
            start = self.nlp.shifted(self.last, step.shift)
            yield self._ipopt("warm", given, *start)
            yield self._ipopt("near", given, start.decisions)
            for share in self._gives:
                yield self._ipopt("near", self.nlp.loosened(given, share), start.decisions)
        for k, decisions in enumerate(self.nlp.cold_starts(step)):
            if not k:
                yield self._ipopt("near", given, decisions)
            yield self._ipopt("far", given, decisions)
        if self._gives:
            yield self._ipopt("far", self.nlp.loosened(given, self._gives[-1]), decisions)

    def _ipopt(
        self, kind: str, given: NlpParameters, start: np.ndarray, multipliers: Any = None
    ) -> Result:
        limit = {"max_wall_time": self.method.time_limit} if self.method.time_limit else {}
        options = _COLD | _STARTS[kind] | limit | dict(self.method.options)
        if kind not in self._solvers:
            self._solvers[kind] = prepare(
                self.nlp.functions, self._corners.impatient(options), gradient=False
            )
        scaled, (lower, upper), size = Nlp(), given.bounds, len(start)
        scaled.quantities(given.offsets)
        scaled.decisions(lower[:size], upper[:size], start, 1.0)
        scaled.rows(lower[size:], upper[size:], 1.0)
        began = time.perf_counter()
        found = run_prepared(self._solvers[kind], scaled, options, multipliers)
        return found if kind == "warm" else self._corners.rescue(found, scaled, options, began)
