"""The signals and the delayed inputs over a horizon that starts at the time of a step."""

import math
from functools import partial
from typing import Any

import numpy as np

from ...formulations.mesh import Mesh
from ...formulations.terms import bound_name
from ...models.structure import Variable
from ...solvers.dae.dynamics import Dynamics
from ...solvers.problem.ocp import ContinuousOcp
from ...timeseries.bounds import bounds_at, tightest
from ...timeseries.errors import ModelError
from ...timeseries.history import InputHistory
from ...timeseries.signals import values_at


class Preview:
    """Without `ahead`, each signal but a bound is held at its present value."""

    def __init__(self, problem: ContinuousOcp, mesh: Mesh, dt: float, ahead: bool) -> None:
        self.dynamics, self.mesh, self.ahead = problem.dynamics, mesh, ahead
        self._sampled = {s.name for s in problem.settings if s.at_samples}
        # Where a signal jumps at an edge, each element sees its own side.
        self._side = 1e-9 * dt * np.where(mesh.nodes == 0, 1, -1)
        self._ramp = dt * (mesh.controls == "linear")
        self._late = {d.source: problem.control_index[d.source] for d in problem.delayed_controls}
        self._memory = dt + max((delay.delay for delay in self.dynamics.delays), default=0.0)
        self.reset()

    def reset(self) -> None:
        """Forget the inputs applied so far."""
        self._history: InputHistory | None = None
        self._before = [control.before_start for control in self.dynamics.controls]

    def note(self, t: float, inputs: np.ndarray) -> None:
        """Remember inputs that start at `t`, for as long as they are under way."""
        history = self._history or InputHistory(t, self._memory)
        for name, k in self._late.items():
            history = history.record(name, t, self._before[k], inputs[k], self._ramp)
        self._history, self._before = history, inputs.tolist()

    def values(self, t: float, end: float, dynamics: Dynamics, held: np.ndarray) -> np.ndarray:
        """All that is given at each node. A signal is `held` at a value, unless that is NaN."""
        times, signals = t + end * self.mesh.times, dict[str, Any]()
        found = np.empty((*times.shape, dynamics.w.stop - dynamics.w.start))
        for k, (signal, value) in enumerate(zip(dynamics.signals, held.tolist(), strict=True)):
            signals[signal.name] = signal.value if value != value else value
            if value != value and signal.role == "bound":
                value = self._bound(signal, t + end * self.mesh.edges, times + self._side)
            elif value != value:
                side = np.abs(self._side) if signal.name in self._sampled else self._side
                value = self._evaluate(signal.name, signal.value, t, times + side)
            found[..., k] = value
        for k, delay in enumerate(dynamics.delays, len(signals)):
            # What the controls to come add to a delayed input is the planner's part.
            own = partial(self._evaluate, delay.source, signals.get(delay.source, 0.0), t)
            history, at = self._history or InputHistory(t, 0.0), times + self._side
            known = history.delayed(delay, at, own)
            found[..., k] = known * (delay.source in signals or at - delay.delay < t)
        return found

    def _bound(self, signal: Variable, edges: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A bound at the nodes. A control that is held over an element meets its tightest."""
        side, what = int(signal.name == bound_name(signal.source, 1)), f"'{signal.source}'"
        pair = (-math.inf, signal.value) if side else (signal.value, math.inf)
        role = self.dynamics.declared[signal.source].role
        if role == "control" and self.mesh.controls == "constant":
            return tightest(pair, edges, what)[side, :, None]
        return bounds_at(pair, times, what)[side]

    def _evaluate(self, name: str, signal: Any, t: float, times: np.ndarray) -> np.ndarray:
        times = times if self.ahead else np.minimum(times, t + self._side[0])
        try:
            return values_at(signal, times)
        except Exception as error:
            raise ModelError(
                f"'{name}' fails between the times {times.min():g} and {times.max():g} "
                f"({type(error).__name__}: {error}). Define it to the end of the last horizon."
            ) from error
