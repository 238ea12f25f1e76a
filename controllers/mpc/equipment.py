"""On/off and stepped inputs from step to step: when each last switched, and how often so far."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...formulations.mesh import Mesh
from ...solvers.problem.ocp import ContinuousOcp
from ...timeseries.errors import ModelError
from ...timeseries.names import listing


class _Past(NamedTuple):
    value: float  # in force, or NaN
    since: float = -math.inf
    switches: int = 0

    def then(self, value: float, time: float) -> "_Past":
        if value == self.value or math.isnan(self.value):
            return self._replace(value=value)
        return _Past(value, time, self.switches + 1)


class Equipment:
    """The integer controls of a problem. In a `batch`, a switch limit covers the whole run."""

    def __init__(self, problem: ContinuousOcp, dt: float, batch: bool) -> None:
        self._dt, self._batch, index = dt, batch, problem.control_index
        self._names = list(index)
        self._values = {index[u.name]: np.array(u.values) for u in problem.integers}
        self._dwell, self._most = np.zeros(len(index)), np.full(len(index), math.inf)
        for rule in problem.switch_rules:
            k = index[rule.control]
            self._dwell[k] = max(self._dwell[k], rule.dwell)
            self._most[k] = min(self._most[k], math.inf if rule.count is None else rule.count)

    def reset(self, in_force: np.ndarray) -> None:
        """Start from inputs that have long been in force."""
        self._past = {k: _Past(in_force[k]) for k in self._values}
        # How things stood before the last step, and after it as it was commanded.
        self._last: tuple[dict[int, _Past], dict[int, _Past]] | None = None

    def require_allowed(self, inputs: Mapping[str, float]) -> None:
        """Refuse inputs in force that lie between the allowed values."""
        for k, values in self._values.items():
            value = inputs.get(self._names[k], values[0])
            if values[0] < value < values[-1] and value not in values:
                raise ModelError(
                    f"'{self._names[k]}' is said to be at {value:g}, which it cannot take. "
                    f"Give one of {listing([f'{each:g}' for each in values])}."
                )

    def correct(self, in_force: np.ndarray, since: Mapping[str, float]) -> None:
        """Learn what is really in force. `since` tells when inputs last changed, where known.

        A switch that no step commanded counts from the next step, which is the latest it can be.
        """
        for k in self._values:
            if self._names[k] in since or not self._last:
                began = since.get(self._names[k], self._past[k].since)
                self._past[k] = self._past[k]._replace(value=in_force[k], since=began)
            else:
                before, after = (each[k] for each in self._last)
                same = in_force[k] == after.value
                self._past[k] = after if same else before.then(in_force[k], math.inf)

    def note(self, t: float, inputs: np.ndarray) -> None:
        """Record the inputs of the step at `t`."""
        before = {k: past._replace(since=min(past.since, t)) for k, past in self._past.items()}
        self._past = {k: past.then(inputs[k], t) for k, past in before.items()}
        self._last = before, dict(self._past)

    def left(self, t: float) -> np.ndarray:
        """For each control: the time that it must still stay, and the switches that are left."""
        found = np.column_stack([np.zeros(len(self._most)), self._most])
        for k, past in self._past.items():
            stay = self._dwell[k] - (t - min(past.since, t))
            rounding = 1e-9 * self._dt + 4 * math.ulp(t)
            found[k, 0] = (
                stay - rounding if stay > rounding and past.value in self._values[k] else 0.0
            )
            found[k, 1] = max(self._most[k] - self._batch * past.switches, 0)
        return found

    def admit(
        self, t: float, inputs: np.ndarray, bounds: np.ndarray, rates: np.ndarray
    ) -> np.ndarray:
        """The inputs with each integer at the nearest value that it may take at time `t`."""
        inputs, left = inputs.copy(), self.left(t)
        for k, values in self._values.items():
            before, (stay, switches) = self._past[k].value, left[k]
            if before in values and (stay or not switches):
                inputs[k] = before
                continue
            slack = 1e-9 * np.abs(values).max()
            for lower, upper in (bounds[k], before + self._dt * rates[k]):
                within = (lower - slack <= values) & (values <= upper + slack)
                values = values[within] if within.any() else values
            inputs[k] = values[np.abs(values - inputs[k]).argmin()]
        return inputs


def require_steps(problem: ContinuousOcp, mesh: Mesh, ramps: bool) -> None:
    """Refuse settings under which an integer control would not switch at the samples alone."""
    for name in [control.name for control in problem.integers]:
        if ramps or mesh.controls != "constant":
            raise ModelError(
                f"A ramp would take the integer '{name}' between its values. "
                "Leave out ramps=True and controls='linear'."
            )
        if problem.horizon.free:
            raise ModelError(
                f"The integer '{name}' switches at the samples, which a free horizon would move. "
                "Fix the horizon."
            )
        steps = mesh.knots[:-1] / (mesh.step or 1.0)
        if not np.allclose(steps, steps.round(), rtol=0, atol=1e-6):
            raise ModelError(
                f"The integer '{name}' switches only at the samples, but the grid has times "
                "between them. Make each a multiple of dt."
            )
