"""Model-predictive control: any problem, solved again at each sample."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...formulations.moves import per_control
from ...formulations.problem import OptimalControl, read
from ...solvers import threads
from ...solvers.dae.points import by_name
from ...solvers.methods import Collocation
from ...solvers.problem.guess import with_guess
from ...solvers.problem.method import Can, Method, require
from ...solvers.problem.ocp import ContinuousOcp
from ...solvers.problem.planning import (
    Plan,
    Planner,
    Receding,
    StepError,
    StepParameters,
    plan_in_time,
)
from ...solvers.problem.reading import translate
from ...timeseries import signals
from ...timeseries.bounds import Bounds
from ...timeseries.errors import ModelError, choice, number
from ..base import SafeController
from .offsets import Offsets, offset_gain, warn_of_offsets
from .preview import Preview
from .samples import by_step, sample_mesh
from .tuning import present_bounds, read_changes, variable_bounds

_UPDATES = {
    "references",
    "weights",
    "bounds",
    "parameters",
    "disturbances",
    "applied",
    "offset_free",
}


class _Tuning(NamedTuple):
    """What `update` changes: the problem's parameters, and the gain of the offsets."""

    problem: ContinuousOcp
    gain: float

    def updated(self, given: Mapping[str, Any]) -> "_Tuning":
        problem, gain = self.problem, given.get("offset_free")
        gain = self.gain if gain is None else offset_gain(problem, gain)
        changes = read_changes(problem, given)
        return _Tuning(problem.with_parameters(changes) if changes else problem, gain)


class MPC(SafeController):
    """A problem whose horizon recedes by `dt` at each `step(t, state)`.

    The inputs change at the first `control_horizon` samples, or after each of `blocks` of
    samples. The prediction's samples are `dt` long, or end at the times of a `grid`.
    References and disturbances are seen ahead if `preview`, and bounds always. State bounds and
    path constraints hold at all "nodes", or only at the "samples". `offset_free` is True or a gain.
    `schedule(t, values)` returns arguments for `update` before each step. With `ramps`, the plant
    reaches each input along a line. The problem is read now, so change it by `update`.
    The first step compiles, and starts from `guess`.
    """

    def __init__(
        self,
        problem: OptimalControl,
        dt: float,
        method: Method | None = None,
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
        choice(constraints_at, ("nodes", "samples"), "constraints_at")
        estimating = offset_free is not None and offset_free is not False
        with threads.exclusive:
            ocp = with_guess(translate(read(problem, receding=True, offsets=estimating)), guess)
            require(self.method, Can.WARM_START | (Can(0) if grid is None else Can.GRID), ocp)
            super().__init__(dt, list(ocp.control_index), on_failure, keep)
            if not self.controls:
                raise ModelError("The process has no control. Declare one with ocp.Control(...).")
            settings = self.method.mesh_settings
            mesh, held = sample_mesh(ocp, settings, self.dt, control_horizon, blocks, grid)
            ocp = replace(ocp, intervals=len(mesh.samples))
            ocp.tables, ocp.integrator, ocp.evaluate_costs  # noqa: B018  (made under the lock)
            self._offsets = Offsets(ocp, mesh, self.dt) if estimating else None
        self._receding = Receding(ocp, mesh, held, constraints_at == "samples")
        self._mesh, self._dynamics, dynamics = mesh, ocp.dynamics, ocp.dynamics
        self._in_step = mesh.even and not ocp.horizon.free  # each sample is a step
        self.ramps, self.time_units = ramps or mesh.controls == "linear", dynamics.time_units
        self._initial[:] = ocp.parameters.values[ocp.parameters.in_force]
        self._guess[:] = [signals.first_value(control.value) for control in dynamics.controls]
        self._unscheduled = _Tuning(ocp, offset_gain(ocp, offset_free or 0))
        self._aliases, self._preview = dynamics.aliases, Preview(ocp, mesh, self.dt, preview)
        named, known = list(dynamics.index), [*dynamics.index, *dynamics.expressions]
        self._reader = self._reading(named[dynamics.x], named[dynamics.w.start :], known)
        self.reads = None if schedule else self.reads  # a schedule may read anything
        # The entry of the parameters that a step sets from each value that it may be given.
        given = dynamics.signals + dynamics.parameters + dynamics.states
        self._entries = {variable.name: k for k, variable in enumerate(given)}
        self._origin = self._entries[ocp.with_role("origin")[0].name]
        self._planner: Planner | None = None
        self.reset()

    def reset(self) -> None:
        """Forget all steps, and what the schedule has changed. Other updates stay."""
        super().reset()
        self._tune(self._unscheduled)
        self._preview.reset()
        self._solved_at, self._end = 0.0, self._receding.problem.horizon.guess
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
        by that of a variable, a constraint or a rate limit. A bound that was declared as a signal
        takes a signal or a number. `applied` corrects the inputs in force.
        """
        given = {"references": references, "weights": weights, "bounds": bounds, "applied": applied}
        given |= {"parameters": parameters, "disturbances": disturbances}
        changes: dict[str, Any] = {**given, "offset_free": offset_free}
        same = self._unscheduled is self._tuning
        self._update(changes)
        self._unscheduled = self._tuning if same else self._unscheduled.updated(changes)

    def _update(self, changes: Any) -> None:
        if not isinstance(changes, Mapping) or changes.keys() - _UPDATES:
            raise ModelError(
                f"The schedule returns {changes!r}. Return arguments of update, as in "
                "{'references': {'x': 1}}."
            )
        given = by_name(self._dynamics, changes.get("applied"), self._dynamics.controls, "control")
        inputs = {name: number(value, f"The value of '{name}'") for name, value in given.items()}
        self._tune(self._tuning.updated(changes))
        self.take_over(inputs)

    def _tune(self, tuning: _Tuning) -> None:
        self._tuning, problem = tuning, tuning.problem
        self._set_bounds([present_bounds(problem, u) for u in problem.dynamics.controls])
        self._rates = per_control(problem.moves, self.controls)[1]

    def prepare(self, t: float) -> None:
        """Under `RealTime`, do the work for the step at `t` that does not need its state."""
        if self._planner and self._known:
            with threads.exclusive, np.errstate(all="ignore"):
                self._planner.prepare(self._parameters(number(t, "The time of a step")))

    def setpoints(self, t: float) -> dict[str, float]:
        variables, index = self._tuning.problem.variables, self._dynamics.index
        references = [each for each in self._tuning.problem.settings if each.kind == "reference"]
        return {r.target: signals.value_at(variables[index[r.name]].value, t) for r in references}

    @property
    def limits(self) -> dict[str, Bounds]:
        return variable_bounds(self._tuning.problem, self._receding.problem)

    def _acting(self, t: float) -> tuple[float, float]:
        if self._mesh.controls == "linear":  # the input is the end of a line that the plan bounds
            return t + self.dt, t + self.dt
        return t, t + self.dt * (1 + self.ramps)  # the next ramp starts from this input

    def _note(self, t: float) -> None:
        self._preview.note(t, self._applied)

    def _plan(self, t: float, values: Mapping) -> Plan:
        before, self._before = self._before, self._applied
        self._known = self._reader(values)
        if self.schedule:
            self._update(self.schedule(t, values) or {})
            self._follow_bounds(t)
        if self._good is None:
            warn_of_offsets(self._tuning.problem, self._tuning.gain, values)
        self._correct_offsets(t, before)
        step = self._parameters(t)
        if not math.isfinite(step.signals.sum()):
            raise StepError("invalid_number", "A reference or a disturbance is NaN or infinite.")
        with threads.exclusive:
            self._planner = planner = self._planner or self.method.planner(self._receding, step)
            last = planner.last
            try:
                plan = plan_in_time(planner, step, self.method.time_limit)
            finally:
                self._solved_at = self._solved_at if planner.last is last else t
        if self._in_step or plan.points is None:
            return plan
        start = plan.points()[0, 0]
        self._end, first = float(start[-1]), start[self._dynamics.u]
        return replace(plan, inputs=by_step(plan.inputs, first, self._mesh, self.dt / self._end))

    def _correct_offsets(self, t: float, before: np.ndarray) -> None:
        """From the last step's plan, if it had one. `before` are the inputs that it moved from."""
        if self._offsets and self._good and round((t - self._good[0]) / self.dt) == 1:
            acted = self._applied
            if self.ramps and self._mesh.controls == "constant" and not np.isnan(before).any():
                acted = (before + self._applied) / 2
            state = np.array([self._known[x.name] for x in self._dynamics.states])
            self._offsets.correct(state, self._good[1], acted, self._tuning.gain)

    def _parameters(self, t: float) -> StepParameters:
        (problem, gain), known = self._tuning, self._known
        parameters, values = problem.parameters, problem.parameters.values.copy()
        held = self._offsets.held(self._applied, gain) | known if self._offsets else known
        for name in held.keys() & self._entries.keys():
            values[self._entries[name]] = held[name]
        values[self._origin], values[parameters.in_force] = t, self._applied
        given = self._preview.values(t, self._end, problem.dynamics, values[parameters.signals])
        passed = max(round((t - self._solved_at) / self.dt), 0)
        return StepParameters(values, given, passed if self._in_step else 0)
