"""The signals and the delays over a horizon that starts at the time of a step."""

import math
from functools import partial
from typing import Any

import numpy as np

from ...formulations.mesh import Mesh
from ...formulations.terms import bound_name
from ...models.structure import Variable
from ...solvers.dae.dynamics import Dynamics
from ...solvers.problem.ocp import ContinuousOcp
from ...timeseries import curves
from ...timeseries.bounds import bounds_at, tightest
from ...timeseries.errors import ModelError, warn
from ...timeseries.history import InputHistory
from ...timeseries.signals import Signal, values_at
from .past import Past

# Where in an element a function of time is searched for doses.
_PROBES = (np.arange(32) + 0.5) / 32


class Preview:
    """Without `ahead`, each signal but a bound is held at its present value.

    None is read after the time `last`. `mesh` may be replaced by another of the same scheme.
    """

    def __init__(
        self, problem: ContinuousOcp, mesh: Mesh, dt: float, ahead: bool, last: float | None
    ) -> None:
        self.dynamics, self.mesh, self.ahead, self._last = problem.dynamics, mesh, ahead, last
        self._sampled = {s.name for s in problem.settings if s.at_samples}
        # Where a signal jumps at an edge, each element sees its own side.
        self._side = 1e-9 * dt * np.where(mesh.nodes == 0, 1, -1)
        self._ramp = dt * (mesh.controls == "linear")
        self._late = {d.source: problem.control_index[d.source] for d in problem.delayed_controls}
        self._memory = dt + max((delay.delay for delay in self.dynamics.delays), default=0.0)
        self._recalled = {delay.name: k for k, delay in enumerate(self.dynamics.delayed_states)}
        self._warned = False
        self.reset()

    def reset(self) -> None:
        """Forget the inputs and the states so far."""
        self._history: InputHistory | None = None
        self.past = Past(self.dynamics) if self.dynamics.delayed_states else None
        # For each disturbance: its signal, and the time up to which that was searched for doses.
        self._searched: dict[str, tuple[Any, float]] = {}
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
                if signal.role == "disturbance" and callable(signal.value) and self.ahead:
                    self._look_for_doses(signal, t + end * self.mesh.edges, value)
            found[..., k] = value
        for k, delay in enumerate(dynamics.delays, len(signals)):
            if self.past and delay.name in self._recalled:
                found[..., k] = self.past.delayed(self._recalled[delay.name], t, times + self._side)
                continue
            # What the controls to come add to a delayed input is the planner's part.
            own = partial(self._evaluate, delay.source, signals.get(delay.source, 0.0), t)
            history, at = self._history or InputHistory(t, 0.0), times + self._side
            known = history.delayed(delay, at, own)
            found[..., k] = known * (delay.source in signals or at - delay.delay < t)
        return found

    def _look_for_doses(self, signal: Variable, edges: np.ndarray, nodes: np.ndarray) -> None:
        """Warn once of a brief excursion that an element's `nodes` do not describe."""
        known, until = self._searched.get(signal.name, (None, 0.0))
        first = int(np.searchsorted(edges[1:], until + self._side[0])) * (known is signal.value)
        self._searched[signal.name] = signal.value, edges[-2]
        for k in range(len(nodes) if self._warned else first, len(nodes)):
            width, shares = edges[k + 1] - edges[k], _PROBES
            if isinstance(signal.value, Signal):
                corners = signal.value.times
                inner = np.searchsorted(corners, edges[k] + width * np.array([1e-7, 1 - 1e-7]))
                shares = (corners[slice(*inner)] - edges[k]) / width
                shares = np.append(shares - 1e-8, shares + 1e-8)
            if not shares.size:
                continue
            probes = self._evaluate(signal.name, signal.value, 0.0, edges[k] + width * shares)
            size = np.ptp(np.append(nodes, probes))
            errors = np.abs(curves.lagrange(self.mesh.nodes, shares) @ nodes[k] - probes)
            # A single step is only mistimed, by less than an element.
            lower, upper = sorted([nodes[max(k - 1, 0), 0], nodes[min(k + 1, len(nodes) - 1), -1]])
            if (
                errors.max() > size / 4
                and max(lower - probes.min(), probes.max() - upper) > size / 2
            ):
                self._warned = True
                return warn(
                    f"'{signal.name}' has a pulse between the times {edges[k]:g} and "
                    f"{edges[k + 1]:g} that is too brief for the MPC's mesh, so the prediction "
                    "misses or misjudges it. Give the controller its mean over each sample, or use "
                    "a dt that puts its corners on samples."
                )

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
        times = times if self._last is None else np.minimum(times, self._last)
        try:
            return values_at(signal, times)
        except Exception as error:
            raise ModelError(
                f"'{name}' fails between the times {times.min():g} and {times.max():g} "
                f"({type(error).__name__}: {error}). Define it to the end of the last horizon."
            ) from error
