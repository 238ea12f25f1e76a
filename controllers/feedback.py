"""Controllers that need no optimisation: a given law, PID and state feedback."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..solvers.problem.planning import Plan
from ..solvers.simulation.linear import LinearModel, matrix
from ..timeseries import names, signals
from ..timeseries.bounds import Bounds, read_bounds
from ..timeseries.errors import ModelError, not_negative, number, optional, positive
from ..timeseries.readings import Readings
from .base import SafeController


@dataclass(frozen=True)
class Law:
    """A controller that is only a function `step(t, values)`, which returns the inputs by name."""

    dt: float
    step: Callable[[float, Mapping], Mapping[str, float]]


class PID(SafeController):
    """u = bias + gain (e + ∫e / integral_time - derivative_time dy/dt), with e = setpoint - y.

    `setpoint` is a signal, or the name of a value that another controller gives. With
    `anti_windup`, the integral stands still while the error pushes u further past a bound.
    In a loop, `bias` and `bounds` default to the plant's input in force and to its bounds.
    Either bound may be a signal.
    """

    def __init__(
        self,
        measured: Any,
        control: Any,
        setpoint: Any,
        dt: float,
        gain: float,
        integral_time: float | None = None,
        derivative_time: float = 0.0,
        *,
        bias: float | None = None,
        bounds: Bounds | None = None,
        anti_windup: bool = True,
        on_failure: Any = "raise",
        keep: int | None = None,
    ) -> None:
        super().__init__(dt, [names.name_of(control)], on_failure, keep)
        self.measured, self.anti_windup = names.name_of(measured), anti_windup
        named = isinstance(setpoint, str)
        self.setpoint = setpoint if named else signals.signal(setpoint, "The set point")
        self._reader = self._reading([self.measured, *[setpoint] * named])
        self.gain, self.bias = number(gain, "The gain"), number(bias or 0, "The bias")
        self._given = bias is not None, bounds is not None
        self.integral_time = optional(positive, integral_time, "The integral time")
        self.derivative_time = not_negative(derivative_time, "The derivative time")
        self._set_bounds([read_bounds(bounds, f"'{self.controls[0]}'")])
        self._guess[0] = self.bias
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._integral = self._slope = 0.0
        self._before: tuple[float, float] | None = None
        self._aim: dict[str, float] = {}

    def connect(self, inputs: Mapping[str, float], bounds: Mapping[str, tuple]) -> None:
        """Learn of a plant's controls, before a run."""
        name, (has_bias, has_bounds) = self.controls[0], self._given
        if name in inputs and not has_bias:
            self.bias = self._guess[0] = inputs[name]
        if name in bounds and not has_bounds:
            self._set_bounds([bounds[name]])

    def take_over(self, applied: Mapping[str, float]) -> None:
        super().take_over(applied)
        if self.integral_time and self.controls[0] in applied:
            self._integral = applied[self.controls[0]] - self.bias

    def setpoints(self, t: float) -> dict[str, float]:
        return self._aim

    def _plan(self, t: float, values: Mapping) -> Plan:
        known = self._reader(Readings({names.name_of(key): value for key, value in values.items()}))
        y, setpoint = known[self.measured], self.setpoint
        aim = known[setpoint] if isinstance(setpoint, str) else signals.value_at(setpoint, t)
        if self._before and self.derivative_time and t > self._before[0]:
            # The derivative is filtered with a tenth of its own time, as is usual.
            lag, elapsed = self.derivative_time / 10, t - self._before[0]
            self._slope = (lag * self._slope + y - self._before[1]) / (lag + elapsed)
        self._before, self._aim = (t, y), {self.measured: aim}
        u = self.bias + self._integral + self.gain * (aim - y - self.derivative_time * self._slope)
        push, (lower, upper) = self.gain * (aim - y), self._bounds[0]
        winding = (u > upper and push > 0) or (u < lower and push < 0)
        if self.integral_time and np.isfinite(push) and not (self.anti_windup and winding):
            self._integral += push * self.dt / self.integral_time
        return Plan(np.array([[u]]), "finished")


class OnLinearModel(SafeController):
    """A controller that reads a linear model's states and disturbances, and has set points."""

    def __init__(
        self, model: LinearModel, dt: float, setpoints: Mapping | None, *more: Any
    ) -> None:
        if not isinstance(model, LinearModel):
            raise ModelError(
                f"Expected a linear model, not {type(model).__name__}. Use ocp.linearize."
            )
        super().__init__(dt, model.controls, *more)
        self.model, self._aliases = model, model.aliases
        given = self._by_name(setpoints, model.outputs, "output").items()
        self.references = {n: signals.signal(v, f"The set point of '{n}'") for n, v in given}
        self._rows = [model.outputs.index(name) for name in self.references]
        self._reader = self._reading(model.states, model.disturbances, list(model.point))
        self._set_bounds([model.bounds[name] for name in model.controls])
        self._guess[:] = [model.point[name] for name in model.controls]

    def setpoints(self, t: float) -> dict[str, float]:
        return {name: signals.value_at(given, t) for name, given in self.references.items()}

    def _by_name(self, given: Mapping | None, known: list[str], kind: str) -> dict[str, Any]:
        return names.by_name(given or {}, known, kind, self._aliases)

    def _deviations(self, t: float, values: Mapping) -> tuple[np.ndarray, ...]:
        """Those of the states, the disturbances and the set points."""
        model = self.model
        known = self._reader(values)
        aims = model.deviations(self.setpoints(t), list(self.references))
        x, d = model.deviations(known, model.states), model.deviations(known, model.disturbances)
        return x, d, aims


class StateFeedback(OnLinearModel):
    """u = us - K (x - xs), about the model's steady state for the set points and disturbances.

    Give one set point for each control, or none to hold the model's own point.
    """

    def __init__(
        self,
        model: LinearModel,
        gain: Any,
        dt: float,
        setpoints: Mapping | None = None,
        *,
        on_failure: Any = "raise",
        keep: int | None = None,
    ) -> None:
        super().__init__(model, dt, setpoints, on_failure, keep)
        self.gain, rows = matrix(gain, model.B.T.shape, "The gain"), self._rows
        at_rest = np.block([[model.A, model.B], [model.C[rows], model.D[rows]]])
        if rows and (len(rows) != len(self.controls) or np.linalg.cond(at_rest) > 1e15):
            raise ModelError(
                f"The controls cannot hold {names.listing(self.references)} at any set point. "
                "Give one for each control, of outputs that the controls move independently."
            )
        self._target = np.linalg.inv(at_rest) if rows else None
        self.reset()

    def _plan(self, t: float, values: Mapping) -> Plan:
        model, (x, d, aims) = self.model, self._deviations(t, values)
        target = np.zeros(len(x) + len(self.controls))
        if self._target is not None:
            wanted = np.append(-model.F @ d - model.drift, aims - model.G[self._rows] @ d)
            target = self._target @ wanted
        u = self._guess + target[len(x) :] - self.gain @ (x - target[: len(x)])
        return Plan(u[None], "finished")
