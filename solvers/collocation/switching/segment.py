"""A segment that follows a schedule. Each element holds its modes, and free events move it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from ....formulations.mesh import Mesh
from ....formulations.terms import Constraint
from ....timeseries import curves
from ...dae.switches import Modes
from ...functions import Evaluator, column, finite
from ...nlp.assembly import Nlp
from ...nlp.ipopt import Result
from ...problem.ocp import ContinuousOcp
from ...problem.scaling import Scales
from ...simulation.runs import Run
from ..nodes import GIVE
from ..segment import Segment
from ..transcription import Transcription
from .conditions import Conditions
from .regions import Margins, Regions
from .schedule import Schedule

# No element is read as shorter than this share of the horizon.
_SHORTEST = 3e-9
# Corners this near to a time, relatively, were merged with it.
_NEAR = 1e-9


class SwitchedTranscription(Transcription):
    """Kernels whose input has more between the point and the horizon.

    That is: the modes, the final ones too; by how much the element is stretched; the node's time
    before it moved, as a share and in full; the signals' corners on either side; and the slope of
    each input. With those, an input that is straight between its corners follows a node exactly.
    If the problem is `stepped`, the switches of its integer controls move the nodes too.
    """

    def __init__(
        self, problem: ContinuousOcp, stepped: bool = False, handed_on: Sequence[ca.SX] = ()
    ) -> None:
        self.conditions, dynamics = Conditions(problem, handed_on), problem.dynamics
        switches, final = self.conditions.switches, self.conditions.final
        stretch, share, time, early, late = ca.vertsplit(timing := ca.SX.sym("timing", 5))
        slopes = ca.SX.sym("slopes", dynamics.w.stop - dynamics.u.start)
        super().__init__(problem, more=column([switches.modes, final.modes, timing, slopes]))
        self.modes = slice(dynamics.t + 1, dynamics.t + 1 + len(switches))
        self.timing = self.modes.stop + len(final)
        self.slopes = slice(self.timing + timing.numel(), -1)
        self.span = self.end * stretch
        if not (stepped or self.conditions.movable.any()):
            return
        self._varying[[dynamics.t, self.timing]] = self._varying[self.slopes] = True
        point, now = dynamics.point, self.clock
        for k, slope in enumerate(ca.vertsplit(slopes) if slopes.numel() else (), dynamics.u.start):
            moved = point[dynamics.t] - share if k < dynamics.u.stop else now - time
            self._physical[k] = point[k] + slope * moved
        for k, table in enumerate(problem.tables, dynamics.w.start):
            source = dynamics.sources[k - dynamics.d.start] if k >= dynamics.d.start else k
            # The table of a delayed decision is only its history.
            if curves.fitted(table) and source >= dynamics.w.start:
                within = ca.fmin(ca.fmax(now, early), late)
                self._physical[k] = curves.formula(table, now, ca.if_else, within)

    def held(self, expressions: ca.SX, over: str = "path") -> ca.SX:
        if over == "final":
            return self.held_at(expressions, math.inf)
        return expressions if over == "samples" else self.conditions.switches.held(expressions)

    def held_at(self, expressions: ca.SX, time: float) -> ca.SX:
        return self.conditions.final.switches[time].held(expressions)

    @cached_property
    def points(self) -> Evaluator:
        """Evaluates the point, in the process's own time, from a kernel's input."""
        return Evaluator(self.inputs, self._physical)


class SwitchedSegment(Segment):
    """A problem under one schedule, on a mesh that has an edge at each of its events."""

    source: SwitchedTranscription

    def __init__(
        self,
        nlp: Nlp,
        source: SwitchedTranscription,
        schedule: Schedule,
        mesh: Mesh,
        guess: Run,
        scales: Scales,
        margins: Margins,
        elastic: bool = False,
    ) -> None:
        self.schedule, self.conditions = schedule, source.conditions
        self._modes = schedule.modes(mesh.edges)
        if len(self.conditions.switches):
            self.modes = Modes(
                self.conditions.switches, self._modes[:, :-1], np.full(mesh.elements, -1)
            )
        super().__init__(nlp, source, mesh, guess, scales, elastic=elastic)
        points = self._first_points()
        given = self.modes.beside(points) if self.modes else points
        self.regions = Regions(self, self.conditions, schedule, given, margins)

    def _place_time(self) -> None:
        super()._place_time()
        mesh, source, places = self.mesh, self.source, self.places
        passed = self._modes[:, -1].astype(int)
        early, late = self.conditions.corners[[passed, passed + 1]].clip(0, 1e300)
        inside = np.minimum(1e-9 * self.guess_end, (late - early) / 2)
        same = np.tile(np.append(self.schedule.final, 1.0), (mesh.elements, 1))
        each = finite(np.hstack([self._modes[:, :-1], same]))
        places[..., source.modes.start : source.timing + 1] = self.nlp.quantities(each)[:, None]
        times = self.guess_start + mesh.times * self.guess_end
        timing = np.broadcast_arrays(
            mesh.times, times, *np.array([early + inside, late - inside])[..., None]
        )
        places[..., source.timing + 1 : source.slopes.start] = self.nlp.quantities(
            np.dstack(timing)
        )
        self._place_slopes(times, early + inside, late - inside)
        self._free_times()

    def _place_slopes(self, times: np.ndarray, early: np.ndarray, late: np.ndarray) -> None:
        """Those of the signals, and of the controls if their knots stay while the nodes move."""
        mesh, nlp, dynamics = self.mesh, self.nlp, self.dynamics
        slopes = nlp.quantities(np.zeros(self.places[..., self.source.slopes].shape))
        self.places[..., self.source.slopes] = slopes
        for k, table in enumerate(self.problem.tables, dynamics.w.start):
            if not curves.fitted(table):
                # The guess of a free horizon need not agree with the schedule's clock.
                middle = times.mean(axis=1).clip(early, late)[:, None]
                nlp.offsets[slopes[..., k - dynamics.u.start]] = slope = table(middle, 1)
                nlp.offsets[self.places[..., k]] = table(middle) + slope * (times - middle)
        if self.schedule.edges is None or mesh.controls == "constant":
            return
        for k, variable in enumerate(dynamics.variables[dynamics.u.start : dynamics.w.stop]):
            delayed = variable.role == "delay"
            name, lag = (variable.source, variable.delay) if delayed else (variable.name, 0.0)
            if name in self.problem.control_index:
                basis = mesh.slopes(lag / self.guess_end).tocoo()
                decisions = self.decisions[basis.col, self.problem.control_index[name]]
                weights = basis.data / (self.guess_end if delayed else 1)
                nlp.link(slopes[..., k].ravel()[basis.row], decisions, weights)

    def _free_times(self) -> None:
        """A decision for how far each free event moves, and rows that keep them in order."""
        mesh, nlp, schedule = self.mesh, self.nlp, self.schedule
        anchors, lengths = schedule.anchors, np.diff(schedule.anchors)
        self._free = free = np.isin(anchors, schedule.times[schedule.free])
        self._shifts = np.zeros(len(anchors), dtype=int)
        self._shifts[free] = nlp.decisions(-np.inf, np.inf, np.zeros(free.sum()), 1.0)
        within = curves.locate(anchors, mesh.edges)
        along = (mesh.times - anchors[within, None]) / lengths[within, None]
        times, stretches = self.places[..., self.dynamics.t], self.places[:, 0, self.source.timing]
        for ends, share, sign in ((within, 1 - along, -1), (within + 1, along, 1)):
            moves, shifts = free[ends], self._shifts[ends]
            nlp.link(times[moves], shifts[moves, None], share[moves])
            nlp.link(stretches[moves], shifts[moves], sign / lengths[within[moves]])
        given = [
            e.time for e in schedule.events if e.causes and not self.conditions.chosen[e.causes[0]]
        ]
        chosen = free & ~np.isin(anchors, given)
        self._open = np.flatnonzero(chosen[:-1] | chosen[1:])
        self._order = nlp.rows(-GIVE, np.inf, np.ones(len(self._open)))
        nlp.add_linear(
            self._order, stretches[np.searchsorted(within, self._open)], lengths[self._open]
        )

    def _edge_at(self, time: float) -> int:
        """The edge at which the clock has passed a time, wherever that edge moves."""
        passed = self.conditions.corners[self._modes[:, -1].astype(int)]
        reached = np.append(passed, np.inf) >= time * (1 - _NEAR)
        return int(reached.argmax()) if self.problem.moving and time > 0 else super()._edge_at(time)

    def _first_points(self) -> np.ndarray:
        return self.source.points(self._start(self.places))

    def _path(self, constraint: Constraint) -> np.ndarray:
        """A constraint may jump at an event, so it holds just after that too."""
        nodes, source = super()._path(constraint), self.source
        if constraint.over != "path" or constraint.equality:
            return nodes
        switched = column([self.dynamics.point[self.dynamics.z], self.conditions.switches.modes])
        if not ca.depends_on(source.held(constraint.body), switched):
            return nodes
        starts = np.searchsorted(self.mesh.edges, self.schedule.times) * len(self.mesh.nodes)
        return np.union1d(nodes, np.append(starts, np.arange(self.mesh.times.size, len(self.flat))))

    def _place_instants(self) -> None:
        """More nodes, for the modes that hold only at an edge."""
        if not self.modes:
            return
        nodes, modes = self.modes.instants(self._first_points(), self.problem.scheduled)
        kept = (nodes < self.mesh.times.size - 1) | (not self.problem.moving)
        places = self.flat[nodes[kept]]
        places[:, self.source.modes] = self.nlp.quantities(finite(modes[kept]))
        self.flat = np.vstack([self.flat, places])
        self.times = np.append(self.times, self.times[nodes[kept]])

    def add_constraints(self) -> None:
        flat, times = self.flat, self.times
        self._place_instants()
        super().add_constraints()
        self.flat, self.times = flat, times

    def closed(self, result: Result) -> np.ndarray:
        """The stretches between anchors that have no length left, the most hindering first."""
        short = result.rows[self._order] < 1e-6
        return self._open[short][np.argsort(-np.abs(result.row_multipliers[self._order[short]]))]

    @property
    def gain(self) -> float:
        """How much the decisions can change what is minimised."""
        return 1.0 if self.elastic else self.scales.gain

    def edges(self, result: Result) -> np.ndarray:
        """Where the mesh's edges have gone. They are in order, even if the solve failed."""
        edges, anchors = self.mesh.edges, self.schedule.anchors
        shifts = np.where(self._free, finite(result.decisions[self._shifts]), 0.0)
        found = edges + np.interp(edges, anchors, shifts)
        loose = np.flatnonzero(~np.isin(edges, self.schedule.pins)).tolist()
        for k in loose:
            found[k] = max(found[k], found[k - 1] + _SHORTEST)
        for k in loose[::-1]:
            found[k] = min(found[k], found[k + 1] - _SHORTEST)
        return found

    def moved(self, result: Result) -> Schedule:
        """The schedule with the times that were found."""
        at = np.searchsorted(self.mesh.edges, self.schedule.times)
        return self.schedule.at(self.edges(result)[at])

    def _solved(self, result: Result) -> tuple[Mesh, np.ndarray, np.ndarray]:
        mesh, times = self.mesh, self.moved(result).times
        decisions, variables = result.decisions.copy(), self.nlp.variables
        if self.conditions.on_controls.any():
            # An interior point never reaches a bound, but a condition such as u > 0 can tell.
            for bound in (variables.lower, variables.upper):
                on = np.abs(decisions - bound) < 1e-8 * variables.scale
                decisions[on] = bound[on]
        values = self.nlp.values(decisions, self.places)
        if self.schedule.edges is None:
            mesh = replace(mesh, cuts=self.edges(result), breaks=times)
        else:
            mesh = replace(mesh, switches=times)
        points = self.source.points(values)
        points[..., self.dynamics.t] = mesh.times * values[0, 0, -1]
        return mesh, points, decisions
