"""Filling pieces with CVODES or IDAS, by the method of steps if states are delayed."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly

from ...timeseries import curves
from ..dae.algebraics import AlgebraicSolver
from .events import Events
from .marching import March
from .past import Recall
from .runs import SimulationInputs
from .stepper import Stepper

# A piece of more than this many delays is iterated on, which costs as much as so many steps.
_LONG = 8
# A corner is smoother each time that a delay brings it back. So many plain steps follow one.
_SMOOTHING = 3
_MOST_SWEEPS = 20


@dataclass(frozen=True)
class Task:
    """What to integrate. `past` is what the delayed states recall from before the first piece."""

    stepper: Stepper
    scenario: SimulationInputs
    sizes: np.ndarray
    past: PPoly | None = None


class Integration(March):
    """Fills each piece with CVODES or IDAS."""

    def __init__(self, task: Task, solve: AlgebraicSolver, events: Events | None) -> None:
        super().__init__(task.stepper.dynamics, task.scenario, task.sizes, events)
        self._task, self._solve_algebraics = task, solve
        self.depth, x = task.stepper.depth, self.dynamics.x
        # While a state grows from a tiny seed, an error that is small for its size is not small.
        self._start = start = np.abs(self.state[x])
        self._seeds = np.flatnonzero((start > 0) & (start < 1e-3 * self.sizes[x]))

    def prepare(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = self.scenario.points(self.dynamics, edges)
        return points, self._task.stepper.arguments(edges, points)

    def begin(self, piece: np.ndarray) -> None:
        piece[:, : len(self.sizes)], seeds = self.state, self._seeds
        if seeds.size:
            grown = np.abs(self.state[seeds])
            self.sizes[seeds] = np.clip(grown, self._start[seeds], self._task.sizes[seeds])

    def fill(self, piece: np.ndarray, arguments: np.ndarray, modes: np.ndarray) -> str | None:
        flag = self._task.stepper(piece, arguments, modes, self.sizes)
        # After an input jumps, the algebraics may be too far off for IDAS to find them.
        if flag and "IDACalcIC" in flag:
            start = self._solve_algebraics(piece[0], self.scenario.end)
            if start is not None:
                piece[0] = start
                return self._task.stepper(piece, arguments, modes, self.sizes)
        return flag


class MethodOfSteps(Integration):
    """Takes the delayed states of each piece from the pieces before it.

    A piece that is longer than a delay needs its own states too, and is integrated again until
    they settle. So a very short delay does not force equally short pieces.
    """

    def __init__(self, task: Task, solve: AlgebraicSolver, events: Events | None) -> None:
        super().__init__(task, solve, events)
        scenario = task.scenario
        self._recall = Recall(self.dynamics, scenario.parameters, task.past, scenario.end)
        # IDAS gives the algebraics less accurately.
        kept = np.isin(self._recall.sources, self.dynamics.reduced.kept)
        self._accuracy = np.where(kept, 1000, 30) * task.stepper.tolerance
        self._steps, self._settled = _SMOOTHING, True

    def limit(self, start: float, end: float) -> float:
        lag, gap = self._recall.shortest, self._recall.gap
        if gap < lag < end - start - gap and (self._steps > 0 or end - start < _LONG * lag):
            end = start + lag
        return self._recall.reach(start, end, self._allowed(self.state[None]))

    def begin(self, piece: np.ndarray) -> None:
        super().begin(piece)
        recall = self._recall
        recall.read(piece, recall.followed_by(piece) if self._long(piece) else recall.past)

    def fill(self, piece: np.ndarray, arguments: np.ndarray, modes: np.ndarray) -> str | None:
        recall, edges, last = self._recall, piece[[0, -1], self.dynamics.t], np.inf
        self._settled = not self._long(piece)
        for sweep in range(_MOST_SWEEPS):
            arguments = self._task.stepper.arguments(edges, piece[None])[0]
            flag = super().fill(piece, arguments, modes)
            if not self._long(piece):
                return flag
            if flag:  # which may be due to a poor first guess of the delayed states
                return flag if self._tiny(piece) else None
            again = piece.copy()
            recall.read(again, recall.followed_by(piece))
            changes = np.abs(again - piece)[:, self.dynamics.recalled]
            change = np.max(changes / self._allowed(piece))
            self._settled = bool(change < 0.3)
            if self._settled or (sweep > 1 and change > last / 2):
                break
            piece[:], last = again, change
        return "CONV_FAIL" if not self._settled and self._tiny(piece) else None

    def parts(self, piece: np.ndarray) -> int:
        recall, allowed = self._recall, self._allowed(piece)
        if self._tiny(piece):
            return 1
        # Later pieces read this one between its nodes.
        excess = np.max(curves.roughness(piece[:, recall.sources].T) / allowed)
        if self._long(piece):
            start, end = piece[[0, -1], self.dynamics.t]
            if not self._settled or not recall.smooth(
                recall.followed_by(piece), start, end, allowed
            ):
                self._steps = _SMOOTHING
                return 4
        return 1 if excess <= 1 else 2 if excess < 100 else 4

    def _reach(self, end: float, prepared: tuple | None) -> str | None:
        self._steps = _SMOOTHING
        return super()._reach(end, prepared)

    def _keep(self, piece: np.ndarray, end: float) -> None:
        super()._keep(piece, end)
        self._recall.past = self._recall.followed_by(piece)
        self._steps -= 1

    def _allowed(self, rows: np.ndarray) -> np.ndarray:
        """The error that each delayed state may have, given some rows of x and z."""
        sources = self._recall.sources
        return self._accuracy * (self.sizes[sources] + np.abs(rows[:, sources]).max(axis=0))

    def _long(self, piece: np.ndarray) -> bool:
        """Whether a piece reads its own states."""
        recall, width = self._recall, np.ptp(piece[:, self.dynamics.t])
        return bool(width > recall.shortest + recall.gap or recall.shortest <= recall.gap)

    def _tiny(self, piece: np.ndarray) -> bool:
        return bool(np.ptp(piece[:, self.dynamics.t]) < 100 * self._recall.gap)
