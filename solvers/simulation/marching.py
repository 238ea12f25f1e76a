"""Going over a horizon piece after piece, with an edge at each switch."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly

from ...timeseries import curves
from .. import progress
from ..dae.algebraics import AlgebraicSolver
from ..dae.dynamics import Dynamics
from ..dae.faults import explain_stop
from ..dae.switches import Modes
from .events import ChatterError, Events, Verdict
from .past import Recall
from .runs import Run, SimulationInputs
from .stepper import Stepper

_NO_MODES = np.empty(0)
# A piece of more than this many delays is iterated on, which costs as much as so many steps.
_LONG = 8
# A corner is smoother each time that a delay brings it back. So many plain steps follow one.
_SMOOTHING = 3
_MOST_SWEEPS = 20


class March:
    """One pass over a scenario, from x and z in `state`. A subclass says how to fill a piece.

    `sizes` are those of x and z, and `events` follows the modes if there are switches.
    """

    depth = 0  # how often a piece that fails is cut up, to get as far as possible

    def __init__(
        self,
        dynamics: Dynamics,
        scenario: SimulationInputs,
        sizes: np.ndarray,
        events: Events | None,
    ) -> None:
        self.dynamics, self.scenario, self.events = dynamics, scenario, events
        self.state, self.sizes = scenario.start, sizes[: dynamics.z.stop].copy()
        self._edges: list[float] = []
        self._pieces: list[np.ndarray] = []
        self._modes: list[np.ndarray] = []
        self._causes: list[int] = []

    def prepare(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of some pieces, and a row for each of what `fill` needs."""
        raise NotImplementedError

    def limit(self, start: float, end: float) -> float:
        """How far towards `end` the next piece may go."""
        return end

    def begin(self, piece: np.ndarray) -> None:
        """Give a piece its first x and z."""

    def fill(self, piece: np.ndarray, arguments: np.ndarray, modes: np.ndarray) -> str | None:
        """Find the x and z of a piece. Returns a word on why that fails, if it does."""
        return None

    def parts(self, piece: np.ndarray) -> int:
        """Into how many parts a piece that was filled has to be cut."""
        return 1

    def run(self, edges: np.ndarray, resets: Mapping[int, np.ndarray]) -> Run:
        """The run over some pieces, of which some begin anew from their `resets`."""
        points, arguments = self.prepare(edges)
        self._edges, failure = [edges[0]], None
        try:
            for k, prepared in enumerate(zip(points, arguments, strict=True)):
                self.state = resets.get(k, self.state)
                if failure := self._reach(edges[k + 1], prepared):
                    break
        except ChatterError as error:
            failure = str(error)
        modes = None
        if self.events:
            values = np.reshape(self._modes, (-1, len(self.events.modes)))
            modes = Modes(self.events.switches, values, np.array(self._causes, dtype=int))
        found = np.array(self._pieces) if self._pieces else points[:0]
        return Run(self.scenario, np.array(self._edges), found, failure, modes)

    def _reach(self, end: float, prepared: tuple | None) -> str | None:
        """Go on to the time `end`, in as many pieces as it takes. Returns why that fails."""
        events, waiting, switch = self.events, [(end, 0)], None
        while waiting:
            progress.check_time()
            goal, depth = waiting[-1]
            if switch is None and (stop := self.limit(self._edges[-1], goal)) < goal:
                waiting, prepared = [*waiting, (stop, depth)], None
            edges = np.array([self._edges[-1], waiting[-1][0] if switch is None else switch])
            piece, arguments = prepared or [each[0] for each in self.prepare(edges)]
            self.begin(piece)
            if events:
                events.settle(piece, self.sizes)
            flag = self.fill(piece, arguments, events.modes if events else _NO_MODES)
            depth, prepared = waiting[-1][1] + bool(flag), None
            if depth > self.depth:
                return explain_stop(self.dynamics, piece[0], edges[1] - edges[0], str(flag))
            parts = 8 if flag else self.parts(piece)
            verdict = Verdict(keep=parts == 1, parts=parts)
            if events and verdict.keep:
                # The algebraics have jumped with the modes, and another try must not undo that.
                self.state = piece[0, : len(self.sizes)]
                verdict = events.judge(piece, self.sizes)
            if verdict.keep:
                self._keep(piece, edges[1])
            if verdict.keep or verdict.parts > 1:
                waiting = waiting[:-1] if switch is None else waiting
            if verdict.parts > 1:
                waiting += [(t, depth) for t in curves.subdivide(edges, verdict.parts)[:0:-1]]
            switch = verdict.until
        return None

    def _keep(self, piece: np.ndarray, end: float) -> None:
        self._edges.append(end)
        self._pieces.append(piece)
        self.state = piece[-1, : len(self.sizes)]
        if self.events:
            self._modes.append(self.events.modes)
            self._causes.append(self.events.cause)
            self.events.cause = -1


class Retrace(March):
    """Takes the points from a run that is known, so that only its switches are found."""

    def __init__(self, dynamics: Dynamics, known: Run, sizes: np.ndarray, events: Events) -> None:
        super().__init__(dynamics, known.scenario, sizes, events)
        self._known = known

    def prepare(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = self._known.at(edges, curves.NODES)
        points[..., self.dynamics.t] = curves.grid(edges, curves.NODES)
        return points, edges[1:]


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
