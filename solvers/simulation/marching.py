"""Going over a horizon piece after piece, with an edge at each switch."""

from collections.abc import Mapping

import numpy as np

from ...timeseries import curves
from .. import progress
from ..dae.dynamics import Dynamics
from ..dae.faults import explain_stop
from ..dae.switches import Modes
from .events import ChatterError, Events, Verdict
from .runs import Run, SimulationInputs

_NO_MODES = np.empty(0)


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
