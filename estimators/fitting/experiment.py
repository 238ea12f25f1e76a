"""One experiment's data beside the process: its residuals, and their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models import units
from ...models.declare import is_steady
from ...models.roles import Free, middle
from ...solvers.dae.dynamics import Dynamics
from ...solvers.dae.points import by_name, first_point, inputs_by_name
from ...solvers.dae.sizes import spreads
from ...solvers.functions import Evaluator, finite, has_kinks
from ...solvers.simulation.integrator import Integrator
from ...solvers.simulation.runs import Run, SimulationInputs
from ...solvers.simulation.sensitivities import ForwardSensitivities
from ...solvers.simulation.simulate import tabulate_inputs
from ...solvers.simulation.steady_solver import SteadyStateSolver
from ...timeseries import curves, names, signals
from ...timeseries.errors import DataError, SolveError, number
from .differences import Differences

if TYPE_CHECKING:
    import pandas as pd


class Simulator:
    """What the experiments of one fit share. Derivatives are by `fitted`, then by every start."""

    def __init__(self, dynamics: Dynamics, fitted: list[str], measured: list[str]) -> None:
        self.dynamics, self.fitted, self.measured = dynamics, fitted, measured
        self.places = [dynamics.index[name] for name in fitted]
        self.by = [*self.places, *range(dynamics.x0.start, dynamics.x0.stop)]
        outputs = dynamics.named(measured)
        # The result shows all the named expressions, so their switches need edges too.
        others = [n for n, each in dynamics.expressions.items() if not each.fault]
        others = [n for n in others if has_kinks(dynamics.point, dynamics.named([n]))]
        watched = list(dict.fromkeys([*measured, *others]))
        self.integrator = Integrator(dynamics, dynamics.named(watched), watched)
        switches = self.integrator.switches
        self.outputs = Evaluator(switches.inputs, switches.held(outputs))
        self.sensitivities = ForwardSensitivities(dynamics, self.by, outputs, switches)
        self.lengths = [k for k, name in enumerate(fitted) if name in dynamics.lengths]


class Experiment:
    """`values` has a column for each measured name, and `free` each unknown start's range."""

    def __init__(
        self,
        simulator: Simulator,
        table: pd.DataFrame,
        initial: Any,
        unknown: Mapping,
        inputs: Any,
        between: str,
    ) -> None:
        self.simulator, self.dynamics = simulator, simulator.dynamics
        self.source, self.table = table.attrs["source"], _in_the_models_units(table, self.dynamics)
        times = self.table["time"].to_numpy()
        if len(times) < 1 or times[-1] <= min(times[0], 0):
            raise DataError(f"{self.source} covers no time. Give rows at several times.")
        # A time as large as a date cannot count from the start of the run.
        self.origin = times[0] if times[0] < 0 or 0 < 2 * np.ptp(times) < times[0] else 0.0
        self.times = times - self.origin
        self.values = self.table.reindex(columns=simulator.measured).to_numpy(dtype=float)
        self.seen = np.isfinite(self.values)
        if not self.seen.any():
            wanted = [v.name for v in self.dynamics.variables[: self.dynamics.z.stop]]
            raise DataError(
                f"{self.source} has {names.listing(list(table))}, but no value of what the "
                f"process computes. Name a column after one of: {names.listing(wanted)}."
            )
        # A little more, so that the last row's inputs count for the last row's outputs.
        self.end = self.times[-1] * (1 + 1e-7)
        self._read_inputs(inputs, between)
        self._read_start(initial, unknown)
        self.run: Run | None = None
        self._differences: Differences | None = None

    def _read_inputs(self, inputs: Any, between: str) -> None:
        dynamics = self.dynamics
        given = inputs_by_name(dynamics, inputs)
        for variable in dynamics.controls + dynamics.signals:
            if variable.name in self.table and self.table[variable.name].notna().any():
                given[variable.name] = self._signal(variable.name, between)
            elif variable.role == "control" and variable.name not in given:
                raise DataError(
                    f"{self.source} has no values of the control '{variable.name}'. "
                    f"Add its column, or give inputs={{'{variable.name}': signal}}."
                )
        self.assumed = [signal.name for signal in dynamics.signals if signal.name not in given]
        self._inputs, before = tabulate_inputs(dynamics, given, self.end)
        self._point = first_point(dynamics, before, self._constants())

    def _constants(self) -> dict[str, float]:
        """The parameters that have a column."""
        constants = {}
        for name in [p.name for p in self.dynamics.parameters if p.name in self.table]:
            found = self.table[name].dropna().unique()
            if len(found) > 1:
                raise DataError(
                    f"The parameter '{name}' changes within {self.source}. Declare it as an "
                    "ocp.Disturbance, or give each value an experiment of its own."
                )
            if len(found):
                constants[name] = found[0]
        return constants

    def _signal(self, name: str, between: str) -> signals.Signal:
        values = self.table[name].to_numpy()
        times, values = self.times[np.isfinite(values)], values[np.isfinite(values)]
        last = np.diff(times, append=math.inf) > 0
        times, values = times[last], values[last]
        # The integrator restarts at each row that is kept.
        kept = np.diff(values, prepend=math.nan) != 0
        if between == "linear":
            kept |= np.diff(values, append=math.nan) != 0
        return signals.Signal(times[kept], values[kept], between)

    def _read_start(self, initial: Any, unknown: Mapping) -> None:
        dynamics, resting = self.dynamics, []
        if isinstance(initial, Free) or is_steady(initial):
            initial = dict.fromkeys((state.name for state in dynamics.states), initial)
        given = by_name(dynamics, initial, dynamics.states, "state") | dict(unknown)
        self.free: dict[int, tuple[float, float, float]] = {}
        for k, state in enumerate(dynamics.states):
            own = Free(*state.free, state.value) if state.free else state.value
            value = given.get(state.name, "steady" if state.steady else own)
            what = f"The initial value of '{state.name}'"
            if is_steady(value):
                resting.append(k)
            elif value is None or isinstance(value, Free):
                value = Free() if value is None else value
                guess = self._first(state.name) if value.guess is None or value is own else None
                choices = guess, value.guess, state.value, middle(*state.bounds_at(0.0))
                guess = next(choice for choice in choices if choice is not None)
                self.free[k] = replace(value, guess=guess).resolve(what, state.bounds_at(0.0))
            else:
                self._point[k] = number(value, what)
        implied = any(x.implied for x in dynamics.states) and not given
        self._steady = SteadyStateSolver(dynamics, resting, implied) if resting or implied else None

    def _first(self, name: str) -> float | None:
        values = self.table[name].dropna() if name in self.table else ()
        return float(next(iter(values))) if len(values) else None

    def residuals(self, parameters: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The model less the data, with NaN in the gaps. Raises `SolveError` if it cannot run."""
        self._unknowns = np.append(parameters, starts)
        dynamics, integrator, point = self.dynamics, self.simulator.integrator, self._point.copy()
        point[self.simulator.places], point[list(self.free)] = parameters, starts
        self._start = point = self._steady.solve(point) if self._steady else point
        constants, start = point[dynamics.p], point[: dynamics.z.stop]
        inputs = self._inputs
        if dynamics.lengths:
            inputs = dynamics.with_delays(inputs[: -len(dynamics.delays)], self.end, constants)
        scenario = SimulationInputs(self.end, inputs, constants, start)
        if self.run is None or dynamics.reduced.kept:
            run = integrator.explore(scenario)
            if not run.failure:
                self._sizes = integrator.sizes(run.flat, self.end)
        else:
            run = integrator.run(scenario, np.array([0, self.end]), self._sizes)
        if run.failure:
            raise SolveError(f"{self.source} cannot be simulated. {run.failure}")
        self.run = run
        self.errors = self._observe(self.simulator.outputs) - self.values
        return self.errors

    def jacobian(self, bounds: np.ndarray, without: Sequence[int] = ()) -> np.ndarray:
        """The last residuals' derivatives by the parameters, then by the unknown initial states.

        Those unknowns have these `bounds`. The columns of some may be left `without` a value.
        """
        if self.dynamics.delayed_states:
            missing = list(range(bounds.shape[1]))
            found = np.zeros((self.seen.sum(), len(missing)))
        else:
            found, missing = self._sensitivities()[self.seen], self.simulator.lengths
        for k in [k for k in missing if k not in without]:
            self._differences = self._differences or self._by_differences(bounds)
            found[:, k] = self._differences(self._unknowns, self.errors[self.seen], k)
        return found

    def _by_differences(self, bounds: np.ndarray) -> Differences:
        def outputs(unknowns: np.ndarray) -> np.ndarray:
            parts = np.split(unknowns, [len(self.simulator.places)])
            return copy(self).residuals(*parts)[self.seen]

        both = finite(np.array([self.values, self.values + self.errors]))
        columns = [both[:, seen, k] for k, seen in enumerate(self.seen.T)]
        sizes = [spreads(c.ravel(), np.abs(c).max()) or 1.0 if c.size else 1.0 for c in columns]
        return Differences(outputs, np.array(sizes)[np.nonzero(self.seen)[1]], bounds)

    def _sensitivities(self) -> np.ndarray:
        assert self.run is not None
        simulator, count = self.simulator, self.dynamics.x.stop
        start = np.eye(count, len(simulator.by), len(simulator.places))
        if self._steady:
            jacobian = self._steady.sensitivities(self._start)
            start[self._steady.states] = 0.0
            start += jacobian[:, simulator.by] + jacobian[:, :count] @ start
        chosen = [*range(len(simulator.places)), *(len(simulator.places) + k for k in self.free)]
        sensitivities = simulator.sensitivities

        def outputs(points: np.ndarray, states: np.ndarray) -> np.ndarray:
            found = sensitivities.jacobians(points)[1]
            return found[..., :count] @ states + found[..., count:][..., chosen]

        return self._observe(outputs, sensitivities.along(self.run, start)[..., chosen])

    def _observe(self, function: Callable, *more: np.ndarray) -> np.ndarray:
        """At each row, a function of the points with their modes and of `more` at the nodes."""
        assert self.run is not None
        run, times = self.run, self.times + 1e-12 * self.end

        def at_the_rows(values: np.ndarray) -> np.ndarray:
            return curves.through(run.edges, curves.NODES, values)(times)

        found = at_the_rows(function(run.with_modes, *more))
        if run.modes:  # a row may fall on a switch, and belong to its earlier side
            points = at_the_rows(run.with_modes)
            points[:, self.dynamics.t] = self.times
            written = self.simulator.integrator.as_written(points, self._sizes)
            own = np.any(np.abs(written - points) > 0, axis=1)
            found[own] = function(written[own], *(at_the_rows(each)[own] for each in more))
        return found


def _in_the_models_units(table: pd.DataFrame, dynamics: Dynamics) -> pd.DataFrame:
    table, wanted = table.copy(), {name: v.units for name, v in dynamics.declared.items()}
    for name, written in table.attrs["units"].items():
        own = dynamics.time_units if name == "time" else wanted.get(name, "")
        factor = units.factor(written, own)
        if factor is None:
            raise DataError(
                f"'{name}' is in {written} in {table.attrs['source']}, and in {own} in the "
                "process. Convert the column, or correct its units."
            )
        table[name] *= factor
    return table
