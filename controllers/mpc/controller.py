"""Model-predictive control: any problem, solved again at each sample."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PPoly

from ...formulations.moves import per_control
from ...formulations.problem import OptimalControl, read
from ...solvers import threads
from ...solvers.dae.points import by_name, first_point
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
from ...timeseries.errors import ModelError, choice, number, optional
from ..base import SafeController
from ..protocol import Applied, Duty
from .budgets import Budgets
from .equipment import Equipment, require_steps
from .offsets import Offsets, offset_gain, warn_of_offsets
from .preview import Preview
from .samples import by_step, sample_mesh, whole_samples
from .tuning import present_bounds, read_changes, variable_bounds
from .windows import Planned, Window, Windows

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

    Given an `end`, it never looks past that time, so its horizon shrinks. Final blocks then hold
    at the end alone, and budgets and switch limits cover the whole run.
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
        end: float | None = None,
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
        self.end = optional(number, end, "The end of the MPC")
        with threads.exclusive:
            terms = read(problem, receding=True, offsets=estimating, batch=end is not None)
            ocp = with_guess(translate(terms), guess)
            require(self.method, Can.WARM_START | (Can(0) if grid is None else Can.GRID), ocp)
            super().__init__(dt, list(ocp.control_index), on_failure, keep)
            if not self.controls:
                raise ModelError("The process has no control. Declare one with ocp.Control(...).")
            ocp = ocp if end is None else whole_samples(ocp, self.dt, grid)
            settings = self.method.mesh_settings
            mesh, held = sample_mesh(ocp, settings, self.dt, control_horizon, blocks, grid)
            ocp = replace(ocp, intervals=len(mesh.samples))
            ocp.integrator, ocp.evaluate_costs  # noqa: B018  (made under the lock)
            if end is None:
                ocp.tables  # noqa: B018
            self._offsets = Offsets(ocp, self.dt) if estimating else None
            self._budgets = None if end is None else Budgets(ocp, self.dt)
        self._whole = Receding(ocp, mesh, held, constraints_at == "samples")
        self._windows = Windows(self._whole, self.dt, self.end)
        self._preview = Preview(ocp, mesh, self.dt, preview, self.end)
        self._equipment = Equipment(ocp, self.dt, end is not None) if ocp.integers else None
        require_steps(ocp, mesh, ramps)
        self._linear, self.ramps = mesh.controls == "linear", ramps or mesh.controls == "linear"
        self._unscheduled = _Tuning(ocp, offset_gain(ocp, offset_free or 0))
        self._read_names(ocp)
        self._planner: Planner | None = None
        self.reset()

    def _read_names(self, ocp: ContinuousOcp) -> None:
        self._dynamics = dynamics = ocp.dynamics
        self._aliases, self.time_units = dynamics.aliases, dynamics.time_units
        self._initial[:] = ocp.parameters.values[ocp.parameters.in_force]
        self._guess[:] = [signals.first_value(control.value) for control in dynamics.controls]
        named, known = list(dynamics.index), [*dynamics.index, *dynamics.expressions]
        self._reader = self._reading(named[dynamics.x], named[dynamics.w.start :], known)
        self.reads = None if self.schedule else self.reads  # a schedule may read anything
        # The entry of the parameters that a step sets from each value that it may be given.
        given = dynamics.signals + dynamics.parameters + dynamics.states
        self._entries = {variable.name: k for k, variable in enumerate(given)}
        self._origin = self._entries[ocp.with_role("origin")[0].name]

    def reset(self) -> None:
        """Forget all steps, and what the schedule has changed. Other updates stay."""
        super().reset()
        self._tune(self._unscheduled)
        self._preview.reset()
        self._windows.reset()
        self._solved_at, self._length = 0.0, self._whole.problem.horizon.guess
        self._known: dict[str, float] = {}
        self._first: dict[str, float] = {}  # of a batch, the state at its first step
        self._before, self._began, self._stamp = self._applied, math.nan, math.nan
        self._planned: Planned | None = None
        self._window: Window | None = None
        if self._windows.vary:  # what it was built on is gone
            self._planner = None
        if self._budgets:
            self._budgets.spent[:] = 0.0
        if self._planner:
            self._planner.reset()
        if self._offsets:
            self._offsets.values[:] = 0.0
        if self._equipment:
            self._equipment.reset(self._applied)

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
        if self._equipment:
            self._equipment.require_allowed(inputs)
        self._tune(self._tuning.updated(changes))
        self.take_over(inputs)

    def take_over(self, applied: Mapping[str, float]) -> None:
        super().take_over(applied)
        if self._equipment:
            self._equipment.correct(
                self._applied, applied.since if isinstance(applied, Applied) else {}
            )

    def _tune(self, tuning: _Tuning) -> None:
        self._tuning, problem = tuning, tuning.problem
        self._set_bounds([present_bounds(problem, u) for u in problem.dynamics.controls])
        self._rates = per_control(problem.moves, self.controls)[1]

    def prepare(self, t: float) -> None:
        """Under `RealTime`, do the work for the step at `t` that does not need its state."""
        if not (self._planner and self._known):
            return
        t, known = number(t, "The time of a step"), self._known
        with threads.exclusive, np.errstate(all="ignore"), suppress(StepError):
            if self._windows.vary and self._planned:  # a new planner starts from a simulation
                expected = self._planned.curve()(t - self._planned.time)
                known = known | {x.name: expected[k] for k, x in enumerate(self._dynamics.states)}
            planner, step = self._set_up(t, known, self._used(t, self._before))
            planner.prepare(step)

    def setpoints(self, t: float) -> dict[str, float]:
        variables, index = self._tuning.problem.variables, self._dynamics.index
        references = [each for each in self._tuning.problem.settings if each.kind == "reference"]
        return {r.target: signals.value_at(variables[index[r.name]].value, t) for r in references}

    @property
    def limits(self) -> dict[str, Bounds]:
        return variable_bounds(self._tuning.problem, self._whole.problem)

    @property
    def duties(self) -> list[Duty]:
        return (
            [] if math.isnan(self._began) else [Duty(self._tuning.problem, self._began, self.end)]
        )

    def _acting(self, t: float) -> tuple[float, float]:
        last = math.inf if self.end is None else self.end
        if self._linear:  # the input is the end of a line that the plan bounds
            return min(t + self.dt, last), min(t + self.dt, last)
        # The next ramp starts from this input.
        return min(t, last), min(t + self.dt * (1 + self.ramps), last)

    def _admit(self, t: float, inputs: np.ndarray) -> np.ndarray:
        equipment = self._equipment
        return equipment.admit(t, inputs, self._bounds, self._rates) if equipment else inputs

    def _note(self, t: float) -> None:
        if self._equipment:
            self._equipment.note(t, self._applied)
        self._preview.note(t, self._applied)

    def _plan(self, t: float, values: Mapping) -> Plan:
        before, self._before = self._before, self._applied
        if self._budgets:
            self._budgets.spent += self._used(t, before)
        self._began, self._stamp = t if math.isnan(self._began) else self._began, t
        self._known = self._reader(values)
        self._dynamics.keep_lengths(self._known)
        starts = self._dynamics.with_role("first") if not self._first else ()
        self._first |= {first.name: self._known[first.source] for first in starts}
        if self.schedule:
            self._update(self.schedule(t, values) or {})
            self._follow_bounds(t)
        if self._good is None:
            warn_of_offsets(self._tuning.problem, self._tuning.gain, values)
        state = np.array([self._known[x.name] for x in self._dynamics.states])
        self._correct_offsets(t, state, before)
        if past := self._preview.past:
            past.record(t, state, *self._expected(t))
        with threads.exclusive:
            planner, step = self._set_up(t, self._known)
            last = planner.last
            try:
                plan = plan_in_time(planner, step, self.method.time_limit)
            finally:
                self._solved_at = self._solved_at if planner.last is last else t
        if not self._in_step and plan.points:
            start, mesh = plan.points()[0, 0], self._receding.mesh
            self._length, first = float(start[-1]), start[self._dynamics.u]
            plan = replace(plan, inputs=by_step(plan.inputs, first, mesh, self.dt / self._length))
        self._planned = Planned(t, self._receding, plan) if plan.points else None
        return plan

    def _set_up(
        self, t: float, known: Mapping[str, float], used: np.ndarray | float = 0.0
    ) -> tuple[Planner, StepParameters]:
        """The planner of the step at `t`, new if its window is, and the step's numbers."""
        window, guess = self._windows.at(t), None
        if window != self._window:
            self._window, guess = None, self._planned and self._planned.rest(t, window.length)
            self._receding = receding = self._windows.receding(window, guess)
            self._preview.mesh, self._own = receding.mesh, self._windows.entries(receding)
            self._solved_at, self._length = t, window.length
            self._in_step = receding.mesh.even and not receding.problem.horizon.free
        values = self._values(t, known)
        if self._budgets:
            self._budgets.leave(values, used, window.closing)
        problem = self._tuning.problem
        held = values[problem.parameters.signals]
        given = self._preview.values(t, self._length, problem.dynamics, held)
        if not math.isfinite(given.sum()):
            raise StepError("invalid_number", "A reference or a disturbance is NaN or infinite.")
        passed = max(round((t - self._solved_at) / self.dt), 0)
        step = StepParameters(values[self._own], given, passed if self._in_step else 0)
        step = step._replace(switching=self._equipment.left(t)) if self._equipment else step
        if not self._planner or (self._windows.vary and window != self._window):
            scaled = self._windows.scaled(self._receding, step)
            before, self._planner = self._planner, self.method.planner(scaled, step)
            if before and guess:
                self._planner.follow(before)
        self._window = window
        return self._planner, step

    def _used(self, t: float, before: np.ndarray) -> np.ndarray | float:
        """Of the budgets, from the last step until `t`. `before` are the inputs that it left.

        The inputs count as they were applied, and all else as the last good plan expected it.
        """
        if not (self._budgets and t > self._stamp):
            return 0.0
        expected, since = self._expected(stamp := self._stamp)
        start = np.where(self.ramps & ~np.isnan(before), before, self._applied)
        return self._budgets.use(expected, stamp - since, t - stamp, start, self._applied)

    def _expected(self, t: float) -> tuple[PPoly, float]:
        """The last good plan's points and its time; or without one, the point as known at `t`."""
        if self._planned:
            return self._planned.curve(), self._planned.time
        problem, values = self._tuning.problem, self._values(t, self._known)
        dynamics, parts = problem.dynamics, problem.parameters
        point = first_point(dynamics, {}, {})
        point[dynamics.x], point[dynamics.p] = values[parts.initial], values[parts.constants]
        point[dynamics.w] = self._preview.values(t, self.dt, dynamics, values[parts.signals])[0, 0]
        return PPoly.construct_fast(point[None, None], np.array([0.0, self.dt])), t

    def _correct_offsets(self, t: float, state: np.ndarray, before: np.ndarray) -> None:
        """From the last step's plan, if it had one. `before` are the inputs that it moved from."""
        if self._offsets and self._planned and round((t - self._planned.time) / self.dt) == 1:
            acted = self._applied
            if self.ramps and not self._linear and not np.isnan(before).any():
                acted = (before + self._applied) / 2
            _, receding, plan = self._planned
            self._offsets.correct(state, plan, receding.mesh, acted, self._tuning.gain)

    def _values(self, t: float, known: Mapping[str, float]) -> np.ndarray:
        """Those of the whole problem's parameters."""
        problem, gain = self._tuning
        parameters, values = problem.parameters, problem.parameters.values.copy()
        held = self._offsets.held(self._applied, gain) if self._offsets else {}
        held = {**held, **known, **self._first}
        for name in held.keys() & self._entries.keys():
            values[self._entries[name]] = held[name]
        values[self._origin], values[parameters.in_force] = t, self._applied
        return values
