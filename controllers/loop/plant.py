"""A process that is simulated one sample at a time, as its inputs become known."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from ...models.process import Process
from ...solvers.dae.points import first_point, inputs_by_name
from ...solvers.simulation.integrator import Integrator
from ...solvers.simulation.past import remember
from ...solvers.simulation.runs import Run, join, named_expressions, to_trajectory
from ...solvers.simulation.simulate import prepare
from ...timeseries import curves, signals
from ...timeseries.errors import ModelError, SolveError
from ...timeseries.history import InputHistory
from ...timeseries.names import listing
from ...timeseries.trajectory import Trajectory


class Plant:
    """The arguments are `simulate`'s. A control follows its signal until it is commanded."""

    def __init__(
        self, process: Process, end: float, inputs: Any, initial: Any, parameters: Any
    ) -> None:
        dynamics, scenario = prepare(process, end, inputs, initial, parameters)
        self.dynamics, self.scenario = dynamics, scenario
        # The controls whose given signal has no other use, such as to be in force at the start.
        given = inputs_by_name(dynamics, inputs)
        in_force = [u.name for u in dynamics.controls if u.in_force is not None]
        self.driven = [name for name in in_force if name in given]
        self._named = named_expressions(dynamics)
        watched = self._named.expressions, list(dynamics.expressions)
        self._integrator = integrator = Integrator(dynamics, *watched)
        self.time, self._runs = 0.0, list[Run]()
        self._history = InputHistory(0.0, max((d.delay for d in dynamics.delays), default=0.0))
        self._past: PPoly | None = None
        self.point = scenario.points(dynamics, np.array([0.0, end]))[0, 0]
        before = first_point(dynamics, {}, {})
        for k, control in enumerate(dynamics.controls, dynamics.u.start):
            self.point[k] = self.point[k] if control.in_force is None else before[k]
        if (solved := integrator.solve_algebraics(self.point, end)) is None:
            reason = integrator.sketch(scenario).failure
            raise ModelError(reason or "The plant has no solution under its first inputs.")
        self.point, self._sizes = solved, integrator.sizes(solved[None], end)
        self._names = [variable.name for variable in dynamics.variables]

    def values(self) -> dict[str, float]:
        """Every variable and named expression now, under the inputs so far."""
        point, named = self.point, self._named
        if self._runs and self._runs[-1].modes:
            (point,) = self._integrator.as_written(self._runs[-1].with_modes[-1, -1:], self._sizes)
            named = self._integrator.switches.evaluator(named)
        found = dict(zip(self._names, point.tolist(), strict=False))
        return found | dict(zip(self.dynamics.expressions, named(point).tolist(), strict=True))

    def controls(self) -> dict[str, float]:
        """The controls as they have been up to now."""
        part = self.dynamics.u
        return dict(zip(self._names[part], self.point[part].tolist(), strict=True))

    def glides(self, name: str) -> bool:
        """Whether a control's own signal is more than a row of steps."""
        return len(self.scenario.inputs[self.dynamics.index[name] - self.dynamics.u.start].c) > 1

    def command(self, name: str, value: float, ramp: float = 0.0) -> None:
        """Set a control from now on: at once, or along a line that takes the time `ramp`."""
        before, allowed = self.point[self.dynamics.index[name]], self.dynamics.declared[name].values
        if allowed and (ramp or not np.isclose(allowed, value, 1e-9, 0).any()):
            raise ModelError(
                f"'{name}' is given {'a ramp to ' * bool(ramp)}{value:g} at time {self.time:g}, "
                f"but it takes only {listing([f'{each:g}' for each in allowed])}. Use an ocp.MPC "
                "of a process that declares those values, or round the input in `actuate`."
            )
        self._history = self._history.record(name, self.time, before, value, ramp)

    def advance(self, until: float) -> None:
        """Integrate on. Raises `SolveError` if that fails, and keeps what came before."""
        dynamics, history, end = self.dynamics, self._history, self.scenario.end
        inputs, first = list(self.scenario.inputs), dynamics.u.start
        for name in history.lines:
            inputs[dynamics.index[name] - first] = history.curve(name, self.time, end)
        for k, delay in enumerate(dynamics.delays, dynamics.d.start - first):
            if delay.source in history.lines and until > delay.delay:
                late = history.curve(delay.source, self.time - delay.delay, end)
                inputs[k] = PPoly.construct_fast(late.c, late.x + delay.delay)
                if self.time < delay.delay:
                    inputs[k] = signals.delayed(late, delay.delay, delay.value, end, delay.name)
        span = until - self.time
        corners = [u.x[slice(*np.searchsorted(u.x, [self.time, until]))] for u in inputs]
        edges = self.time + curves.merge(np.concatenate([[], *corners]) - self.time, span, 1e-7)
        edges[-1], scenario = until, replace(self.scenario, inputs=inputs)
        state = self.point[: dynamics.z.stop]
        run = self._integrator.advance(scenario, edges, state, self._sizes, self._past)
        self._past = remember(dynamics, self._past, run.edges, run.points, history.memory)
        # The scenario of each sample holds curves of its own, which the record does not need.
        self._runs += [replace(run, scenario=self.scenario)] * bool(run.points.size)
        if run.failure:
            raise SolveError(f"The plant cannot be simulated. {run.failure}")
        self.time, self.point = until, run.points[-1, -1].copy()
        self._sizes = np.maximum(self._sizes, np.abs(self.point))

    def trajectory(self, times: np.ndarray) -> Trajectory | None:
        """All so far, with rows at those of `times` that were reached. None before any."""
        if not self._runs:
            return None
        run, dynamics = join(self._runs), self.dynamics
        given = run.points[..., dynamics.u.start : dynamics.w.stop].transpose(2, 0, 1)
        inputs = [curves.through(run.edges, curves.NODES, values) for values in given]
        run = replace(run, scenario=replace(self.scenario, inputs=inputs))
        return to_trajectory(dynamics, run, curves.merge(times, run.edges[-1]))
