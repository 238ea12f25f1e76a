"""The modes of one phase: reading their sequence, the segment under it, and others to try."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ....formulations.mesh import Mesh
from ....formulations.terms import START
from ....timeseries import curves
from ...dae.switches import Modes
from ...functions import Evaluator, column, finite
from ...nlp.assembly import Nlp
from ...problem.ocp import HAIR, bodies
from ...problem.scaling import Scales
from ...simulation.runs import Run
from ..segment import Iterate, Segment
from ..transcription import Transcription
from .regions import FEW, Margins
from .schedule import Schedule, read_schedule
from .segment import SwitchedSegment, SwitchedTranscription


class PhaseModes:
    """One phase on one mesh. `plain` has the conditions as they are written.

    The controls' knots stay where they are if the mesh is `fixed`.
    """

    def __init__(
        self,
        source: SwitchedTranscription,
        plain: Transcription,
        mesh: Mesh,
        scales: Scales,
        fixed: bool,
        elastic: bool,
    ) -> None:
        self.source, self.plain, self.problem = source, plain, source.problem
        self.conditions = source.conditions
        self.mesh, self.scales, self.fixed, self.elastic = mesh, scales, fixed, elastic
        self.stretches = not (fixed or mesh.lags or self.problem.moves) and mesh.fixed_knots is None
        source.floors = plain.floors

    def segment(
        self, nlp: Nlp, schedule: Schedule, guess: Run, margins: Margins
    ) -> SwitchedSegment:
        """The phase under a schedule."""
        mesh, scales = schedule.place(self.mesh), self.scales
        return SwitchedSegment(
            nlp, self.source, schedule, mesh, guess, scales, margins, self.elastic
        )

    def as_written(self, nlp: Nlp, guess: Run) -> Segment:
        """The phase with its conditions left to IPOPT."""
        mesh = replace(self.mesh, switches=np.empty(0))
        return Segment(nlp, self.plain, mesh, guess, self.scales, elastic=self.elastic)

    def retrace(self, run: Run) -> Run:
        """A trajectory with the modes that it has once its decisions are within their bounds."""
        points = run.points.copy()
        for k, variable in enumerate(self.problem.variables):
            if variable.role == "control" or (variable.role == "parameter" and variable.free):
                points[..., k] = points[..., k].clip(*(variable.free or variable.bounds))
        run = Run(run.scenario, run.edges, finite(points))
        return self.problem.integrator.retrace(run, self.scales.sizes)

    def read(self, run: Run) -> Schedule:
        """The schedule that a trajectory follows."""
        switches, problem = self.conditions.switches, self.problem
        if len(switches) and not run.modes:
            found = self.retrace(run)
            run = replace(run, modes=switches.at_middles(run.points)) if found.failure else found
        if problem.point_times.size:
            times = problem.point_times - problem.clock_start(run.scenario.parameters)
            times = times[curves.distance(times, run.edges) > HAIR * run.edges[-1] * problem.moving]
            edges = curves.merge(np.append(run.edges, times), run.edges[-1])
            modes = run.modes and run.modes.over(curves.locate(run.edges, edges))
            run = Run(run.scenario, edges, run.at(edges, curves.NODES), modes=modes)
        return read_schedule(self.conditions, run, self.mesh, self.stretches)

    def outgrown(self, iterate: Iterate) -> bool:
        """Whether elements have grown, or controls or delays were followed by their slopes."""
        placed, solved = iterate.segment.mesh, iterate.mesh
        grown = np.diff(solved.edges).max() > 2 * np.diff(placed.edges).max()
        curved = not self.stretches and solved.controls == "collocation"
        curved = curved or bool(self.problem.delayed_states)
        return grown or (curved and np.abs(solved.edges - placed.edges).max() > 1e-6)

    def one_by_one(
        self, segment: SwitchedSegment, iterate: Iterate
    ) -> Iterator[tuple[Schedule, Run]]:
        """Passing in every place where a function presses may hide a gain in one of them."""
        answer, contacts = iterate.answer, segment.regions.contacts(iterate.result, segment.gain)
        for values in contacts if segment.modes and len(contacts) > 1 else ():
            modes = Modes(segment.conditions.switches, values, np.full(len(values), -1))
            run = replace(
                answer.run, modes=modes.over(curves.locate(answer.edges, answer.run.edges))
            )
            yield replace(self.read(run), final=segment.schedule.final), run

    def one_knot_on(self, schedule: Schedule) -> Iterator[Schedule]:
        """Controls follow a switch or a point best at a knot, so each may be a local optimum."""
        knots, times, inexact = self.mesh.knots, schedule.times, self.conditions.inexact
        steered = [k for k, event in enumerate(schedule.events) if inexact[list(event.modes)].all()]
        if self.problem.moving and self.problem.point_times.size:
            clock = self.conditions.clock
            timed = [k for k, event in enumerate(schedule.events) if clock in event.modes]
            steered += timed * (len(steered) + len(timed) <= FEW)
        for k in steered if len(steered) <= FEW and not self.stretches else ():
            place = np.interp(times[k], knots, np.arange(len(knots)))
            for step in (-1, 1):
                new = times.copy()
                new[k] = np.interp(place + step - 0.01 * schedule.free[k], range(len(knots)), knots)
                if np.all(np.diff(new, prepend=0, append=1) > 0):
                    yield schedule.at(new)

    def continuous(self, run: Run) -> bool:
        """Whether nothing jumps at a time that the decisions move, so that gradients are right."""
        problem, dynamics, conditions = self.problem, self.problem.dynamics, self.conditions
        tables = problem.own_tables(run.scenario.parameters, run.edges[-1])
        jumps = np.concatenate([[], *map(curves.jumps, tables)])
        if problem.moving and (problem.point_times.size or np.any(jumps < run.edges[-1])):
            return False
        if not run.modes:  # there are no switches, or they chatter
            return not len(conditions.switches)
        terms = bodies(problem.costs, "integral"), bodies(problem.constraints, "path", "integral")
        plain = Evaluator(dynamics.point, column([dynamics.ode, dynamics.algebra, *terms]))
        held, causes = conditions.switches.evaluator(plain), run.modes.causes
        at = 1 + np.flatnonzero((causes >= 0)[1:] & conditions.chosen[causes[1:]])
        left, right = (
            held(np.hstack([run.points[at, 0], run.modes.values[k]])) for k in (at - 1, at)
        )
        sizes = np.abs(finite(run.values(plain))).max(axis=(0, 1))
        sizes[dynamics.x.stop : dynamics.z.stop] = self.scales.equations
        return not np.any(np.abs(left - right) > 1e-4 * sizes)

    def beyond(self, before: Run, run: Run, start: float) -> Run:
        """The trajectory that lies beyond `run`, twice as far from it as `before` does.

        `start` is the time at which the phases before it then end.
        """
        problem, end = self.problem, run.edges[-1]
        horizon, dynamics, constants = (
            problem.horizon,
            problem.dynamics,
            run.scenario.parameters.copy(),
        )
        further = np.clip(
            3 * end - 2 * before.edges[-1], max(horizon.lower, end / 2), horizon.upper
        )
        earlier = before.at(run.edges * before.edges[-1] / end, curves.NODES)
        moved = curves.through(
            run.edges * further / end, curves.NODES, 3 * run.points - 2 * earlier
        )
        origin = [dynamics.index[START]] if problem.start.free else []
        constants[[k - dynamics.p.start for k in origin]] = start
        tables = problem.own_tables(constants, further)
        edges = curves.merge(np.concatenate([moved.x, *(table.x for table in tables)]), further)
        points = curves.inside(moved, edges, curves.NODES)
        for k, table in enumerate(tables[: len(dynamics.signals)], dynamics.w.start):
            points[..., k] = curves.inside(table, edges, curves.NODES)
        points[..., origin], points[..., dynamics.t] = start, curves.grid(edges, curves.NODES)
        return Run(replace(run.scenario, end=further, parameters=constants), edges, points)
