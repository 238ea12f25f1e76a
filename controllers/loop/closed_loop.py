"""Controllers and an estimator in a loop around a simulated plant."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...estimators.state.base import Estimator, Part
from ...models.process import Process
from ...solvers import progress, threads
from ...timeseries import curves, names
from ...timeseries.bounds import as_curves, tighter
from ...timeseries.errors import ModelError, choice, number, positive, warn, within_size
from ...timeseries.readings import Ramp, Readings
from ...timeseries.series import Series
from ..base import Step
from ..protocol import Controller
from . import wiring
from .plant import Plant
from .record import LoopRun
from .sensors import Sensors
from .violations import missed


def closed_loop(
    plant: Process,
    controller: Any,
    duration: float,
    estimator: Any = None,
    noise: Mapping[Any, float] | None = None,
    seed: int | None = None,
    *,
    quantum: Mapping[Any, float] | None = None,
    measure: Sequence | Callable | None = None,
    actuate: Callable | None = None,
    estimator_sees: str = "commanded",
    inputs: Mapping | None = None,
    initial: Any = None,
    parameters: Mapping | None = None,
    until: Callable[[float, Mapping], bool] | None = None,
) -> LoopRun:
    """Run a controller and an estimator, or lists of them in order, each at its own `dt`.

    `measure` names what is measured, by default all but controls and disturbances; or it is a
    function of `(t, values)` that returns the measurements. They get Gaussian `noise` of these
    deviations and are rounded to a `quantum`. `actuate(t, commands)` returns the plant's "actual"
    inputs. `inputs`, `initial` and `parameters` are the plant's, as in `simulate`. The run ends
    early once `until(t, values)` holds for the plant.
    """
    choice(estimator_sees, ("commanded", "actual"), "estimator_sees")
    with threads.exclusive, progress.showing():
        simulated = Plant(plant, positive(duration, "The duration"), inputs, initial, parameters)
        sensors = Sensors(simulated, measure, noise, quantum, seed)
        parts = wiring.fitted(listed(controller), listed(estimator), simulated.dynamics.time_units)
        loop = _Loop(simulated, *parts, sensors, actuate, estimator_sees == "actual")
        try:
            loop.run(until)
        except KeyboardInterrupt:
            if progress.sweeping.get() or (run := loop.record("interrupted")) is None:
                raise
            reached = run.final_time
            warn(f"The loop was interrupted at time {reached:g}. The run up to then is kept.")
            return run
        except Exception as error:
            vars(error)["solution"] = loop.record("failed")
            raise
        return loop.record("finished")  # type: ignore[return-value]


class _Loop:
    def __init__(
        self,
        plant: Plant,
        controllers: list[Controller],
        estimators: list[Estimator],
        sensors: Sensors,
        actuate: Any,
        sees_actual: bool,
    ) -> None:
        self.plant, self.controllers, self.estimators = plant, controllers, estimators
        self.sensors, self.actuate, self.sees_actual = sensors, actuate, sees_actual
        self.end, self.aliases = plant.scenario.end, plant.dynamics.aliases
        self.times = _times(controllers, estimators, self.end)
        self.controls = [control.name for control in plant.dynamics.controls]
        self.commands: dict[str, float] = {}
        self.actual: dict[str, float] = {}
        self.ramping: set[str] = set()
        self.estimates: dict[str, float] = {}
        # For each estimator, the time and the controls of each instant since its last step.
        self.seen: list[list[tuple[float, dict[str, float]]]] = [[] for _ in estimators]
        self.logs: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.steps: list[tuple] = []

    def run(self, until: Callable | None) -> None:
        bounds = {u.name: u.bounds_over_time for u in self.plant.dynamics.controls}
        for part in [*self.controllers, *self.estimators]:
            part.reset()
            part.connect(self.plant.controls(), bounds)
        for t, later in curves.pieces(self.times):
            if t and until and until(t, self.plant.values()):
                return
            progress.report(f"Time {t:g} of {self.end:g}")
            measured = self.sensors()
            self._log("measured", t, {n: v for n, v in measured.items() if self.sensors.shows(n)})
            self._estimate(t, measured)
            if not t:
                self._check_wiring()
            changed: dict[str, float] = {}
            for k, controller in enumerate(self.controllers):
                if _due(controller, t):
                    values = Readings(self.commands | measured | self.estimates | self._passed_on())
                    values.estimated = self.estimates.keys()
                    given = self._step(k, t, values)
                    if not t:
                        self._warn_of_rivals(given, changed)
                    changed |= given
            self._actuate(t, changed)
            self.plant.advance(later)

    def _check_wiring(self) -> None:
        wiring.warn_of_loose_ends(self.controllers, self.estimators, self.sensors)
        states = [x.name for x in self.plant.dynamics.states if x.name in self.estimates]
        wiring.warn_of_stale_states(self.controllers, self.estimators, states)

    def _warn_of_rivals(self, given: Mapping[str, float], earlier: Mapping[str, float]) -> None:
        for name in [name for name in given if name in self.controls]:
            if name in earlier:
                warn(f"Two controllers set '{name}', so the later one counts. Remove one of them.")
            elif name in self.plant.driven:
                warn(f"A controller sets '{name}', so its signal in `inputs` is unused. Remove it.")

    def _passed_on(self) -> dict[str, float]:
        """The commands that are meant for other parts, and not for the plant."""
        return {name: value for name, value in self.commands.items() if name not in self.controls}

    def _estimate(self, t: float, measured: Readings) -> None:
        controls = self.plant.controls() if self.estimators else {}
        if self.actuate and not self.sees_actual:
            controls |= {name: self.commands[name] for name in controls if name in self.commands}
        earlier: dict[str, float] = {}
        for estimator, seen in zip(self.estimators, self.seen, strict=True):
            seen.append((t, controls))
            if _due(estimator, t):
                known = measured | earlier | self._passed_on() | self._over_the_period(seen)
                earlier |= estimator.step(t, Readings(known), measured)
                del seen[:-1]
        self.estimates |= earlier
        self._log("estimate", t, earlier)

    def _over_the_period(self, seen: list[tuple[float, dict[str, float]]]) -> dict[str, float]:
        """Each control as a ramp, or else as its mean."""
        first, found = seen[0][1], dict(seen[-1][1])
        for name, value in found.items():
            if name in self.ramping or (name not in self.commands and self.plant.glides(name)):
                found[name] = Ramp(first[name], value)
            elif len(seen) > 2:
                lengths = np.diff([t for t, _ in seen])
                found[name] = float(np.average([u[name] for _, u in seen[1:]], weights=lengths))
        return found

    def _step(self, k: int, t: float, readings: Readings) -> dict[str, float]:
        """Step one controller. Returns the time of the ramp for each command that it gave."""
        controller, began = self.controllers[k], time.perf_counter()
        try:
            given = controller.step(t, readings)
        finally:
            last = (controller.steps or [None])[-1]
            outcome = (last.status, last.failed) if isinstance(last, Step) else ("finished", False)
            self.steps.append((t, k, time.perf_counter() - began, *outcome))
        if not hasattr(given, "items"):
            raise ModelError(f"A controller's step returns {given!r}. Return the inputs by name.")
        pairs = given.items()
        given = {names.name_of(u): number(v, f"The input '{u}' at time {t:g}") for u, v in pairs}
        if k == len(self.controllers) - 1 and not self.actuate:
            # A name that nothing takes is misspelt, unless an estimator is there to take it.
            strays = [name for name in given if name not in self.controls]
            for name in strays if len(strays) == len(given) or not self.estimators else ():
                own = names.one_member(name, self.controls, "control of the plant", self.aliases)
                given[own] = given.pop(name)
        self.commands |= given
        self._log("setpoint", t, controller.setpoints(t))
        ramps = controller.ramps
        self.ramping = self.ramping | given.keys() if ramps else self.ramping - given.keys()
        if ramps and controller.end is not None and t < controller.end:
            return dict.fromkeys(given, min(controller.dt, controller.end - t))
        return dict.fromkeys(given, controller.dt if ramps else 0.0)

    def _actuate(self, t: float, changed: dict[str, float]) -> None:
        given = {name: self.commands[name] for name in changed if name in self.controls}
        if self.actuate:
            given = self.actuate(t, self.plant.controls() | self.commands)
        for target, value in given.items():
            name = names.one_member(target, self.controls, "control of the plant")
            value = number(value, f"The input '{name}' at time {t:g}")
            if name in changed or value != self.actual.get(name):
                self.plant.command(name, value, changed.get(name, 0.0))
            self.actual[name] = value

    def _log(self, kind: str, t: float, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.logs[f"{kind}.{name}"].append((t, value))

    def record(self, status: str) -> LoopRun | None:
        trajectory = self.plant.trajectory(self.times)
        if trajectory is None:
            return None
        series, derived = dict(trajectory.series), {}
        for controller in self.controllers:
            for name, pair in controller.limits.items():
                if name in series:
                    kept = as_curves(pair, trajectory.final_time, f"'{name}'")
                    series[name] = replace(series[name], bounds=tighter(series[name].bounds, kept))
        for name, log in self.logs.items():
            times, values = np.array(log, dtype=float).T
            held = curves.steps(np.append(times, 2 * self.end), values)
            kind, own_name = name.split(".", 1)
            units = series[own_name].units if own_name in series else ""
            derived[name] = Series(kind, curves.until(held, trajectory.final_time), units)
        columns = ("time", "controller", "seconds", "status", "failed")
        steps = dict(zip(columns, map(np.array, zip(*self.steps, strict=True)), strict=True))
        parts: dict[str, Any] = vars(trajectory) | {"series": series, "derived": derived}
        duties = [duty for controller in self.controllers for duty in controller.duties]
        return LoopRun(**parts, status=status, steps=steps, missed=missed(duties, trajectory))


def listed(parts: Any) -> list:
    """No part, one part or several, as a list."""
    return [] if parts is None else list(parts) if isinstance(parts, list | tuple) else [parts]


def _times(controllers: list, estimators: list, end: float) -> np.ndarray:
    """The instants at which some part is due."""
    timed = controllers + [part for part in estimators if part.dt]
    periods = {positive(part.dt, "The sample time dt") for part in timed}
    within_size(math.ceil(end / min(periods)), "The loop", "Use a shorter duration")
    return curves.merge(np.concatenate([np.arange(0, end, dt) for dt in periods]), end, 1e-9)


def _due(part: Part, t: float) -> bool:
    periods = t / (part.dt or math.inf)
    return abs(periods - round(periods)) < 1e-6
