"""Model-predictive control: any problem, solved again at each sample."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ...formulations.collocation import Collocation, Direct, RealTime
from ...formulations.problem import OptimalControl, read
from ...formulations.terms import Terms
from ...solvers import threads
from ...solvers.collocation.parametric import Receding
from ...solvers.dae.points import by_name
from ...solvers.icrs.planner import SearchPlanner
from ...solvers.icrs.settings import ICRS
from ...solvers.problem.ocp import Program
from ...solvers.problem.planning import Numbers
from ...solvers.sqp.planner import GradientPlanner
from ...timeseries import signals
from ...timeseries.errors import ModelError, choice, number
from ..base import Controller, Plan, StepError
from .offsets import Offsets, warn_of_offsets
from .preview import Preview
from .samples import by_step, sample_mesh
from .tuning import SETTINGS, Tuning


class MPC(Controller):
    """A problem whose horizon recedes by `dt` at each `step(t, state)`.

    The inputs change at the first `control_horizon` samples, or after each of `blocks` of
    samples. The prediction's samples are `dt` long, or end at the times of a `grid`.
    References and disturbances are seen ahead if `preview`. State bounds and path
    constraints hold at all "nodes", or only at the "samples". `offset_free` is True or a gain.
    `schedule(t, values)` returns arguments for `update` before each step. With `ramps`, the plant
    reaches each input along a line. The problem is read now, so change it by `update`.
    The first step compiles, and starts from `guess`.
    """

    def __init__(
        self,
        problem: OptimalControl,
        dt: float,
        method: Direct | RealTime | ICRS | None = None,
        control_horizon: int | None = None,
        blocks: Sequence[int] | None = None,
        on_failure: Any = "raise",
        *,
        grid: Sequence[float] | None = None,
        preview: bool = True,
        constraints_at: str = "nodes",
        offset_free: float | None = None,
        schedule: Callable[[float, Mapping], Mapping | None] | None = None,
        ramps: bool = False,
        guess: Any = None,
        keep: int | None = None,
    ) -> None:
        self.method, self.schedule = Collocation() if method is None else method, schedule
        if not isinstance(self.method, Direct | RealTime | ICRS):
            raise ModelError(
                f"MPC cannot use {method!r}. Give ocp.Collocation(), Euler(), RealTime() or ICRS()."
            )
        choice(constraints_at, ("nodes", "samples"), "constraints_at")
        estimating = offset_free is not None and offset_free is not False
        with threads.exclusive:
            terms = read(problem, receding=True, offsets=estimating)
            controls = [control.name for control in terms.structure.with_role("control")]
            super().__init__(dt, controls, on_failure, keep)
            self._read_controls(terms)
            mesh, self._held = sample_mesh(
                terms, self.method, self.dt, control_horizon, blocks, grid
            )
            terms.intervals = len(mesh.samples)
            self._program = program = Program(terms, guess)
            self._offsets = Offsets(program, mesh, self.dt) if estimating else None
        self._mesh, self._at_samples = mesh, constraints_at == "samples"
        self._in_step = mesh.even and not terms.horizon.free  # each sample is a step
        self.ramps = ramps or mesh.controls == "linear"
        self._aliases, self._unscheduled = terms.structure.aliases, Tuning(program, offset_free)
        self._preview = Preview(program, mesh, self.dt, preview)
        self.time_units = terms.structure.time_units
        self._set_reader()
        self._planner: GradientPlanner | SearchPlanner | None = None
        self.reset()

    def _set_reader(self) -> None:
        dynamics = self._program.dynamics
        self._reader = self._reading(
            [state.name for state in dynamics.states],
            [variable.name for variable in dynamics.variables[dynamics.w.start :]],
            [*dynamics.index, *dynamics.expressions],
        )
        if self.schedule:  # which may read anything
            self.reads = None

    def _read_controls(self, terms: Terms) -> None:
        if not self.controls:
            raise ModelError("The process has no control. Declare one with ocp.Control(...).")
        for k, control in enumerate(terms.structure.with_role("control")):
            self._guess[k] = signals.first_value(control.value)
            if control.in_force is None:
                # From the second step on, every control has an input in force.
                terms.structure.variables[control.name] = replace(control, in_force=self._guess[k])
            else:
                self._initial[k] = control.in_force

    def reset(self) -> None:
        """Forget all steps, and what the schedule has changed. Other updates stay."""
        super().reset()
        self._tuning = copy(self._unscheduled)
        self._bounds, self._rates = self._tuning.control_bounds(), self._tuning.rates()
        self._preview.reset()
        self._solved_at, self._end = 0.0, self._program.terms.horizon.guess
        self._known: dict[str, float] = {}
        self._before = self._applied
        if self._planner:
            self._planner.reset()
        if self._offsets:
            self._offsets.values[:] = 0.0

    def update(
        self,
        *,
        references: Mapping | None = None,
        weights: Mapping | None = None,
        bounds: Mapping | None = None,
        parameters: Mapping | None = None,
        disturbances: Mapping | None = None,
        applied: Mapping | None = None,
        offset_free: float | None = None,
    ) -> None:
        """Change numbers for the steps to come, without building anything again.

        `references` and `weights` go by the name of a block or of what it tracks, and `bounds`
        by that of a variable, a constraint or a rate limit. `applied` corrects the inputs in force.
        """
        changes = references, weights, bounds, parameters, disturbances, offset_free
        self._update(applied, *changes)
        self._unscheduled.update(*changes)

    def _update(self, applied: Mapping | None, *changes: Any) -> None:
        dynamics = self._program.dynamics
        given = by_name(dynamics, applied, dynamics.controls, "control")
        inputs = {name: number(value, f"The value of '{name}'") for name, value in given.items()}
        self._tuning.update(*changes)
        self._bounds, self._rates = self._tuning.control_bounds(), self._tuning.rates()
        self.take_over(inputs)

    def _follow_schedule(self, changes: Any) -> None:
        changes = changes or {}
        if not isinstance(changes, Mapping) or changes.keys() - {*SETTINGS, "applied"}:
            raise ModelError(
                f"The schedule returns {changes!r}. Return arguments of update, as in "
                "{'references': {'x': 1}}."
            )
        self._update(changes.get("applied"), *map(changes.get, SETTINGS))

    def prepare(self, t: float) -> None:
        """Under `RealTime`, do the work for the step at `t` that does not need its state."""
        if isinstance(self._planner, GradientPlanner) and self._known:
            with threads.exclusive, np.errstate(all="ignore"):
                self._planner.prepare(self._numbers(number(t, "The time of a step")))

    def setpoints(self, t: float) -> dict[str, float]:
        return self._tuning.setpoints(t)

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        return self._tuning.limits()

    def _note(self, t: float) -> None:
        self._preview.note(t, self._applied)

    def _plan(self, t: float, values: Mapping) -> Plan:
        before, self._before = self._before, self._applied
        self._known = self._reader(values)
        if self.schedule:
            self._follow_schedule(self.schedule(t, values))
        if self._good is None:
            warn_of_offsets(self._program, self._tuning.gain, values)
        self._correct_offsets(t, before)
        numbers = self._numbers(t)
        if not math.isfinite(numbers.given.sum()):
            raise StepError("invalid_number", "A reference or a disturbance is NaN or infinite.")
        with threads.exclusive:
            self._planner = planner = self._planner or self._compile(numbers)
            last = planner.last
            try:
                plan = planner.plan(numbers)
            finally:
                self._solved_at = self._solved_at if planner.last is last else t
        if self._in_step or plan.points is None:
            return plan
        start = plan.points()[0, 0]
        self._end, first = float(start[-1]), start[self._program.dynamics.u]
        return replace(plan, inputs=by_step(plan.inputs, first, self._mesh, self.dt / self._end))

    def _correct_offsets(self, t: float, before: np.ndarray) -> None:
        """From the last step's plan, if it had one. `before` are the inputs that it moved from."""
        if self._offsets and self._good and round((t - self._good[0]) / self.dt) == 1:
            acted = self._applied
            if self.ramps and self._mesh.controls == "constant" and not np.isnan(before).any():
                acted = (before + self._applied) / 2
            self._offsets.correct(self._state(), self._good[1], acted, self._tuning.gain)

    def _compile(self, numbers: Numbers) -> GradientPlanner | SearchPlanner:
        if isinstance(self.method, ICRS):
            return SearchPlanner(self._program, self._mesh, self.method, numbers)
        receding = Receding(self._program, self._mesh, numbers, self._at_samples, self._held)
        return GradientPlanner(receding, self.method)

    def _state(self) -> np.ndarray:
        return np.array([self._known[state.name] for state in self._program.dynamics.states])

    def _numbers(self, t: float) -> Numbers:
        known, tuning = self._known, self._tuning
        held = self._offsets.held(self._applied, tuning.gain) | known if self._offsets else known
        passed = max(round((t - self._solved_at) / self.dt), 0)
        return Numbers(
            state=self._state(),
            parameters=np.array([known.get(n, value) for n, value in tuning.parameters.items()]),
            given=self._preview.values(t, self._end, tuning.courses | held),
            applied=self._applied,
            move_weights=tuning.move_weights,
            bounds=tuning.bounds,
            shift=passed if self._in_step else 0,
        )
