"""Conditions on time in a controller, whose mesh is fixed while its time moves on.

Where one switches at an edge, each element must see its own side, whatever the rounding.
"""

import math

import casadi as ca
import numpy as np

from ....formulations.mesh import Mesh
from ...functions import Evaluator, column
from ...problem.ocp import ContinuousOcp
from ..transcription import Transcription


def step_times(mesh: Mesh, origin: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The time of each node without its rounding error, and a time just within its element."""
    shortest = end * np.diff(mesh.edges).min()
    times = np.round(origin + end * mesh.times, 10 - math.floor(math.log10(shortest)))
    inwards = (mesh.nodes == 0) * 1.0 - (mesh.nodes == 1)
    return times, times + inwards * (1e-8 * shortest + 1e-14 * abs(origin))


class Timetable(Transcription):
    """Kernels whose input has more after the point: the node's time, and the scheduled modes."""

    def __init__(self, problem: ContinuousOcp) -> None:
        dynamics, switches = problem.dynamics, problem.integrator.switches
        given, others = (np.flatnonzero(problem.scheduled == on).tolist() for on in (True, False))
        time = ca.SX.sym("time of the node")
        super().__init__(problem, True, column([time, switches.modes[given]]))
        self._origin = dynamics.index[problem.with_role("origin")[0].name]
        self._physical[self._origin], self._physical[dynamics.t] = time, 0
        readings = switches.readings()
        self._others = switches.modes[others, :], readings[others, :]
        self._read = Evaluator(dynamics.point, dynamics.reduced(readings[given]))
        self._instants = (~switches.whole & (switches.at_zero == 0))[given]

    @staticmethod
    def serves(problem: ContinuousOcp) -> bool:
        """Whether a problem has a condition on time that no decision moves."""
        written = problem.integrator.switches.written[np.flatnonzero(problem.scheduled).tolist(), :]
        time = problem.dynamics.point[problem.dynamics.t]
        return not problem.horizon.free and ca.depends_on(written, time)

    def held(self, expressions: ca.SX, over: str = "path") -> ca.SX:
        if over in ("samples", "final"):  # these count at one instant, as they are written
            return expressions
        return ca.substitute(self.problem.integrator.switches.held(expressions), *self._others)

    def values(self, mesh: Mesh, signals: np.ndarray, constants: np.ndarray) -> np.ndarray:
        """What follows the point at each node, given its signals, and then p and x0."""
        dynamics = self.problem.dynamics
        points = np.zeros((2, *mesh.times.shape, dynamics.t + 1))
        points[..., dynamics.w], points[..., dynamics.p.start : dynamics.t] = signals, constants
        times = step_times(mesh, points[0, 0, 0, self._origin], self.problem.horizon.guess)
        points[..., self._origin] = times
        exactly, modes = self._read(points)
        # What holds only for an instant, as `t == 1` does, counts at the start of an element.
        modes[:, 0, self._instants] = exactly[:, 0, self._instants]
        return np.dstack([times[0], modes])
