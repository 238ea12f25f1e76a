"""What the built-in controllers share: reading a measurement, and never passing on a bad input."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..formulations.moves import within_rate
from ..solvers.problem.planning import Plan, StepError
from ..timeseries import names
from ..timeseries.bounds import Bounds, bounds_at, envelope, tightest, varies
from ..timeseries.errors import ModelError, SolveError, number, optional, positive, whole
from ..timeseries.readings import read_values
from ..timeseries.trajectory import Trajectory
from .protocol import Controller


@dataclass(eq=False)
class Step:
    """What a controller did at `time`. One that `failed` says why in `message`, and has no plan."""

    time: float
    inputs: dict[str, float]
    status: str
    seconds: float
    message: str = ""
    plan: Plan | None = field(default=None, repr=False)

    @property
    def failed(self) -> bool:
        """Whether the inputs came from `on_failure`."""
        return self.plan is None

    @cached_property
    def predicted(self) -> Trajectory | None:
        """The trajectory that the controller expected, with time counted from the step."""
        return self.plan.predict() if self.plan and self.plan.predict else None


class SafeController(Controller):
    """`step(t, values)` returns the inputs by name, within their bounds and rates.

    When a step fails, `on_failure` is "raise"; or "plan", to follow the last good plan; or a
    function of `(t, values, error)` that returns the inputs. `steps` holds the last `keep` steps.
    """

    def __init__(
        self, dt: float, controls: Sequence[str], on_failure: Any, keep: int | None
    ) -> None:
        self.dt, self.controls = positive(dt, "The sample time dt"), list(controls)
        if not callable(on_failure) and on_failure not in ("raise", "plan"):
            raise ModelError(f"on_failure is {on_failure!r}. Give 'raise', 'plan' or a function.")
        self.on_failure = on_failure
        self._keep = optional(whole, keep, "The number of steps to keep")
        # For each control: its bounds, its rate's bounds, the input in force or NaN, and a guess.
        self._bounds, self._rates = np.tile([-math.inf, math.inf], (2, len(controls), 1))
        self._initial, self._guess = np.full(len(controls), math.nan), np.zeros(len(controls))
        self._aliases: Mapping[str, str] = {}
        # The bounds of those controls that have a signal for one, to be read at each step.
        self._varying: dict[int, Bounds] = {}

    def reset(self) -> None:
        """Forget all steps, as before a new run. Settings stay as they are."""
        self.steps: Any = [] if self._keep is None else deque(maxlen=self._keep)
        self._applied = self._initial.copy()
        self._good: tuple[float, Plan] | None = None

    def step(self, t: float, values: Mapping[Any, float]) -> dict[str, float]:
        """The inputs for the sample that starts at time `t`, from measured or estimated values."""
        began, t = time.perf_counter(), number(t, "The time of a step")
        plan: Plan | None
        self._follow_bounds(t)
        try:
            plan, message = self._plan(t, values), ""
            if not math.isfinite(plan.inputs.sum()):
                raise StepError("invalid_number", "The input is not a number.")
            inputs, status, self._good = plan.inputs[0], plan.status, (t, plan)
        except StepError as failure:
            plan, (status, message) = None, failure.args
            error = SolveError(
                f"The step at time {t:g} failed. {message} To carry on through such steps, "
                "give on_failure='plan' or a function."
            )
            if self.on_failure == "raise":
                self.steps.append(Step(t, {}, status, time.perf_counter() - began, message))
                raise error from None
            inputs = self._fall_back(t, values, error)
        (down, up), (lower, upper) = self._rates.T, self._bounds.T
        inputs = within_rate(inputs, self._applied, down, up, self.dt)
        self._applied = self._admit(t, np.fmax(np.fmin(inputs, upper), lower))
        self._note(t)
        named = dict(zip(self.controls, self._applied.tolist(), strict=True))
        self.steps.append(Step(t, named, status, time.perf_counter() - began, message, plan))
        return dict(named)

    def take_over(self, applied: Mapping[str, float]) -> None:
        """Continue from inputs that another controller gave."""
        mine = zip(self.controls, self._applied.tolist(), strict=True)
        self._applied = np.array([applied.get(name, value) for name, value in mine])

    @property
    def limits(self) -> dict[str, Bounds]:
        """The bounds that the controller keeps, by name, for a loop to plot and judge."""
        pairs = [self._varying.get(k, tuple(pair)) for k, pair in enumerate(self._bounds.tolist())]
        return dict(zip(self.controls, pairs, strict=True))

    def _set_bounds(self, pairs: Sequence[Bounds]) -> None:
        self._bounds = np.array([envelope(pair) for pair in pairs])
        self._varying = {k: pair for k, pair in enumerate(pairs) if varies(pair)}

    def _follow_bounds(self, t: float) -> None:
        """Take the bounds of the step at `t` from the signals."""
        start, stop = self._acting(t)
        for k, pair in self._varying.items():
            what = f"'{self.controls[k]}'"
            if start < stop:
                self._bounds[k] = tightest(pair, np.array([start, stop]), what)[:, 0]
            else:
                self._bounds[k] = bounds_at(pair, start, what)

    def _acting(self, t: float) -> tuple[float, float]:
        """The times over which the inputs of the step at `t` must be within their bounds."""
        return t, t + self.dt

    def _plan(self, t: float, values: Mapping) -> Plan:
        raise NotImplementedError

    def _admit(self, t: float, inputs: np.ndarray) -> np.ndarray:
        """The nearest inputs that the equipment can take, if it cannot take all."""
        return inputs

    def _note(self, t: float) -> None:
        """Called once `_applied` holds the inputs of the step."""

    def _reading(
        self, needed: Sequence[str], optional: Sequence[str] = (), unused: Sequence[str] = ()
    ) -> Callable[[Mapping], dict[str, float]]:
        """A reader of the `needed` values and those `optional` ones that are given."""
        wanted, known = [*needed, *optional], dict.fromkeys([*needed, *optional, *unused])
        self.reads = wanted

        def read(values: Mapping) -> dict[str, float]:
            found = read_values(values, needed, known, self._aliases)
            found = {name: found[name] for name in wanted if name in found}
            if bad := [f"'{name}'" for name, value in found.items() if not math.isfinite(value)]:
                raise StepError("invalid_measurement", f"{names.listing(bad)} is NaN or infinite.")
            return found

        return read

    def _fall_back(self, t: float, values: Mapping, error: SolveError) -> np.ndarray:
        if callable(self.on_failure):
            given = self.on_failure(t, values, error)
            what = "results of on_failure"
            given = read_values(given, self.controls, self.controls, self._aliases, what)
            return np.array([number(given[u], f"'{u}' from on_failure") for u in self.controls])
        if self._good is None:
            return np.where(np.isnan(self._applied), self._guess, self._applied)
        since, plan = self._good
        return plan.inputs[np.clip(round((t - since) / self.dt), 0, len(plan.inputs) - 1)]
