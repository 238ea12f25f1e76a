"""How a trajectory of the process changes with its start and with its constants."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...timeseries import curves
from ..dae.dynamics import Dynamics
from ..functions import Jacobian, column
from .runs import Run

_SLOPES = curves.slopes(curves.NODES, curves.NODES[1:])
# The most numbers that the collocation matrices of the pieces take at a time.
_BATCH = 2_000_000


class ForwardSensitivities:
    """Derivatives by the states and then by the entries `by` of the point."""

    def __init__(self, dynamics: Dynamics, by: Sequence[int], outputs: ca.SX) -> None:
        reduced = dynamics.reduced
        self.states, self._kept = dynamics.x.stop, len(reduced.kept)
        rows = column([reduced.algebra, reduced(dynamics.ode), reduced(outputs)])
        self._jacobian = Jacobian(dynamics.point, rows, [*reduced.kept, *range(self.states), *by])

    def jacobians(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each point, the derivatives of the rates and those of the outputs."""
        whole, z = self._jacobian(points), self._kept
        found = whole[..., z:, z:]
        if z:
            algebraics = np.linalg.solve(whole[..., :z, :z], whole[..., :z, z:])
            found = found - whole[..., z:, :z] @ algebraics
        return found[..., : self.states, :], found[..., self.states :, :]

    def transitions(self, run: Run, rates: np.ndarray) -> np.ndarray:
        """For each piece, the states' derivatives at its nodes by its start and by the constants.

        They solve the linearised equations, whose Jacobians are `rates`, by collocation.
        """
        n, nodes = self.states, len(_SLOPES)
        found = np.empty((len(rates), nodes + 1, *rates.shape[2:]))
        found[:, 0] = np.eye(*rates.shape[2:])
        slopes, each = np.kron(_SLOPES, np.eye(n)), max(_BATCH // (nodes * n) ** 2, 1)
        for first in range(0, len(rates), each):
            part = slice(first, first + each)
            scaled = rates[part, 1:] * np.diff(run.edges)[part, None, None, None]
            matrices = np.tile(slopes[:, n:], (len(scaled), 1, 1))
            for j in range(nodes):
                matrices[:, j * n : (j + 1) * n, j * n : (j + 1) * n] -= scaled[:, j, :, :n]
            driven = scaled.reshape(len(scaled), nodes * n, -1)
            driven[..., :n] = -slopes[:, :n]
            found[part, 1:] = np.linalg.solve(matrices, driven).reshape(scaled.shape)
        return found

    def along(self, run: Run, start: np.ndarray) -> np.ndarray:
        """The outputs' derivatives by the constants at every node, given the start's."""
        n, (rates, outputs) = self.states, self.jacobians(run.points)
        transitions = self.transitions(run, rates)
        states = transitions[..., n:].copy()
        for transition, piece in zip(transitions, states, strict=True):
            piece += transition[..., :n] @ start
            start = piece[-1]
        return outputs[..., :n] @ states + outputs[..., n:]
