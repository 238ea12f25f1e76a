"""A process as estimators see it: from one sample to the next, with derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...models.process import Process
from ...models.structure import Structure
from ...solvers.dae.points import by_name
from ...solvers.dae.translate import Translator
from ...solvers.functions import Evaluator, column, finite
from ...solvers.simulation.integrator import Integrator
from ...solvers.simulation.runs import Run, named_expressions
from ...solvers.simulation.sensitivities import ForwardSensitivities, Jacobians
from ...solvers.simulation.simulate import starting_point
from ...timeseries import curves, names
from ...timeseries.errors import ModelError, SolveError, number
from ...timeseries.history import InputHistory
from ...timeseries.readings import Readings, read_values
from .spans import Span, span_from


class Sampled:
    """The unknowns are the states, then the constants to `estimate`, at `places` in a point."""

    def __init__(self, process: Process, estimate: Any, initial: Any, parameters: Any) -> None:
        structure = Structure(process)
        self.aliases = structure.aliases
        offsets = {offset.name: offset for offset in structure.offsets()}
        given = structure.with_role("parameter") + structure.with_role("disturbance")
        known = [*(constant.name for constant in given), *offsets]
        for target in estimate if isinstance(estimate, list | tuple | set) else [estimate]:
            if isinstance(target, str) and target.startswith("offset."):
                names.members(target, offsets, "offset of a state")
        self.estimated = names.several(estimate, known, "parameter or disturbance", self.aliases)
        used = [offsets[name] for name in self.estimated if name in offsets]
        dynamics = Translator(structure, used).dynamics
        constants = by_name(dynamics, parameters, dynamics.parameters, "parameter")
        self.dynamics = dynamics = dynamics.with_lengths(constants)
        for delay in dynamics.delayed_states:
            raise ModelError(
                f"'{delay.name}' delays '{delay.source}', whose past an estimator cannot correct. "
                "Model the delay as a chain of states."
            )
        for name in dynamics.lengths.keys() & set(self.estimated):
            raise ModelError(
                f"'{name}' is the length of the delay '{dynamics.lengths[name].name}', which "
                "cannot be estimated step by step. Find it with ocp.fit."
            )
        for delay in [delay for delay in dynamics.delays if delay.source in self.estimated]:
            raise ModelError(f"'{delay.name}' delays '{delay.source}'. Estimate it undelayed.")
        self.names = [state.name for state in dynamics.states] + self.estimated
        self.places = np.array([dynamics.index[name] for name in self.names])
        self.first = self._first_point(initial, parameters)
        self.known = dict.fromkeys([*dynamics.index, *structure.expressions])
        self._named = named_expressions(dynamics)
        self._integrator = Integrator(dynamics, column([]))
        self._shown = [v.name for v in dynamics.with_role("state", "algebraic")]

    def _first_point(self, initial: Any, parameters: Any) -> np.ndarray:
        dynamics, guesses = self.dynamics, {}
        if isinstance(initial, Mapping):
            given = by_name(dynamics, initial, dynamics.variables, "variable")
            guesses = {name: given[name] for name in self.estimated if name in given}
            initial = {x.name: given[x.name] for x in dynamics.states if x.name in given}
        constants = by_name(dynamics, parameters, dynamics.parameters, "parameter")
        point = starting_point(dynamics, {}, constants, initial)
        for name, value in guesses.items():
            point[dynamics.index[name]] = number(value, f"The initial value of '{name}'")
        return point

    def watch(self, outputs: Sequence[str]) -> None:
        """Choose the variables and named expressions that `observe` gives."""
        dynamics, expressions = self.dynamics, self.dynamics.named(outputs)
        self._outputs = Evaluator(dynamics.point, expressions)
        constants, switches = self.places[dynamics.x.stop :].tolist(), self._integrator.switches
        self._jacobians = Jacobians(dynamics, constants, expressions, None)
        self._sensitivities = ForwardSensitivities(dynamics, constants, column([]), switches)

    def start(self, t: float, inputs: Mapping) -> np.ndarray:
        """The point of the first step."""
        dynamics, point = self.dynamics, self.first.copy()
        self.history = InputHistory(t, max((d.delay for d in dynamics.delays), default=0.0))
        self._parts, point[dynamics.t] = 0, t
        own = {s.name: s.value(t) for s in dynamics.signals if callable(s.value)}
        for name, value in (own | self._read(t, inputs, [])).items():
            if name not in self.estimated:
                point[dynamics.index[name]] = value
        solved = self._integrator.solve_algebraics(point, 1.0)
        point = point if solved is None else solved
        self.sizes = self._integrator.sizes(point[None], self._time_scale(point))
        return point

    def _time_scale(self, point: np.ndarray) -> float:
        rates = np.abs(np.linalg.eigvals(self._state_jacobian(point)))
        return float(1 / np.median(rates[rates > 0])) if rates.any() else 1.0

    def _state_jacobian(self, point: np.ndarray) -> np.ndarray:
        rates = self._jacobians(point)[0][:, self.dynamics.x]
        return finite(rates)

    def _read(self, t: float, inputs: Mapping, needed: Sequence[str]) -> dict[str, float]:
        dynamics, found = self.dynamics, {}
        given = read_values(inputs, needed, self.known, self.aliases, "inputs")
        for name, value in given.items():
            if dynamics.index.get(name, -1) >= dynamics.u.start and name not in self.estimated:
                number(value, f"The input '{name}' at time {t:g}")
                found[name] = value
        dynamics.keep_lengths(found)
        return found

    def span(self, point: np.ndarray, t: float, inputs: Mapping) -> Span:
        """The inputs from the time of a point until `t`."""
        dynamics, point = self.dynamics, point.copy()
        length = t - point[dynamics.t]
        if length <= 0:
            raise ModelError(
                f"The step at time {t:g} does not follow that at {point[dynamics.t]:g}. "
                "Let time rise, or call reset() to start again."
            )
        given = self._read(t, inputs, [control.name for control in dynamics.controls])
        for name, value in given.items():
            point[dynamics.index[name]] = value
        if not self._parts:  # collocation damps a fast mode too little on one piece
            fastest = np.abs(np.linalg.eigvals(self._state_jacobian(point))).max()
            self._parts = 1 if fastest * length < 3 else 4
        span, self.history = span_from(dynamics, self.history, point, t, given, self._parts)
        return span

    def simulate(self, point: np.ndarray, span: Span) -> Run:
        """The trajectory over a span, from the unknowns of a point."""
        known, start = span.known.copy(), point[: self.dynamics.z.stop]
        known[..., self.places] = point[self.places]
        self.sizes = np.maximum(self.sizes, np.abs(point))
        run = self._integrator.advance(replace(span, known=known), span.cuts, start, self.sizes)
        if run.failure:
            raise SolveError(f"The estimator's model cannot be simulated. {run.failure}")
        return run

    def advance(self, point: np.ndarray, span: Span) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The point at the end of a span, and its unknowns' derivatives by those at the start.

        Also the mean Jacobian of the unknowns' rates, times the span's length.
        """
        run, size, count = self.simulate(point, span), len(self.places), self.dynamics.x.stop
        rates = self._sensitivities.rates(run)
        transition, growth = np.eye(size), np.zeros((size, size))
        for piece in self._sensitivities.transitions(run, rates):
            transition[:count] = piece[-1] @ transition
        growth[:count] = np.einsum("k,j,kjab->ab", np.diff(run.edges), curves.WEIGHTS, rates)
        return run.flat[-1].copy(), transition, growth

    def moved(self, point: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """A point with other unknowns, and the algebraics that go with them."""
        point = point.copy()
        point[self.places] = unknowns
        if (solved := self._integrator.solve_algebraics(point, 1.0, self.sizes)) is None:
            raise SolveError(
                f"The algebraics have no solution at the estimate of time {point[-1]:g}. "
                "Give a better initial estimate, or use MHE with bounds."
            )
        return solved

    def observe(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The watched outputs, and their derivatives by the unknowns."""
        return self._outputs(point), self._jacobians(point)[1]

    def last(self, run: Run) -> np.ndarray:
        """The point at the end of a run, followed by its modes."""
        return self._integrator.as_written(run.with_modes[-1, -1:], self.sizes)[0]

    def report(self, point: np.ndarray) -> Readings:
        """States, algebraics, what is estimated and the named expressions, by name.

        The point's modes count, if they follow it.
        """
        index, values, named = self.dynamics.index, point.tolist(), self._named
        if len(point) > self.dynamics.t + 1:
            named = self._integrator.switches.evaluator(named)
        found = Readings({name: values[index[name]] for name in self._shown + self.estimated})
        found |= zip(self.dynamics.expressions, named(point).tolist(), strict=True)
        return found
