"""Telling the user when a plan on a fixed mesh passes a switch or a pulse that the mesh misses."""

import casadi as ca
import numpy as np

from ...formulations.terms import Constraint, Cost
from ...timeseries.errors import warn
from ...timeseries.names import listing
from ..collocation.switching.timetable import step_times
from ..dae.faults import equations
from ..dae.lookups import Turns
from ..functions import Evaluator, column, finite
from ..integer.uses import integer_entries
from ..problem.forms import decided
from ..problem.planning import Receding

_SEARCH = "Use method=ocp.ICRS(), which locates it"


class MeshWatch:
    """Warns once. It is false if there is nothing to watch, or nothing more to say."""

    def __init__(self, receding: Receding) -> None:
        self.problem, self.mesh = receding.problem, receding.mesh
        problem, integrator = self.problem, self.problem.integrator
        dynamics, switches = problem.dynamics, integrator.switches
        terms: list[Cost | Constraint] = [*problem.costs, *problem.constraints]
        named = equations(dynamics)
        named += [(f"'{e.name}'", e.body) for e in terms if e.over in ("path", "integral")]
        time = dynamics.point[dynamics.t]
        self._origin = dynamics.index[problem.with_role("origin")[0].name]
        self._timed = list(dict.fromkeys(n for n, row in named if ca.depends_on(row, time)))
        self._values = Evaluator(dynamics.point, column([row for _, row in named]))
        self._modes = Evaluator(dynamics.point, switches.readings())
        # The search over an integer control's values sees what it switches, and that is at an edge.
        others = sorted(set(decided(problem)) - set(integer_entries(problem)))
        self._moved = np.array(
            ca.which_depends(dynamics.reduced(switches.written), dynamics.point[others], 1, True),
            dtype=bool,
        )
        self._moved &= ~problem.scheduled
        self._hidden: Evaluator | None = None
        if self._timed:
            pulses = integrator.watch_pulses(ca.fabs(dynamics.reduced(switches.functions)))
            if not (hidden := pulses.hidden(time, in_time_only=True)).is_zero():
                self._hidden = Evaluator(column([switches.inputs, pulses.later]), hidden)
        tables = [use for use in dynamics.lookups if ca.depends_on(use.arguments, time)]
        self._turns = Turns(dynamics.point, tables)
        self._active = bool(len(switches) or self._hidden or self._turns)

    def __bool__(self) -> bool:
        return self._active

    def follow(self, before: "MeshWatch") -> None:
        """Say no more if the watch on another mesh has warned."""
        self._active = self._active and before._active

    def look(self, plan: np.ndarray) -> None:
        """Go through a plan's points, each of which has the horizon after it."""
        points = plan[..., :-1].copy()
        times = step_times(self.mesh, points[0, 0, self._origin], plan[0, 0, -1])[1]
        points[..., self._origin], points[..., -1] = times, 0.0
        modes = self._modes(points)
        if message := self._switch(points, modes) or self._pulse(points, modes):
            self._active = False
            warn(message)

    def doubt(self) -> str:
        """For the message of a step that failed: the switches that the decisions move."""
        locator, moved = self.problem.integrator.locator, np.flatnonzero(self._moved)
        if not locator or not moved.size:
            return ""
        switches = listing([locator.describe(k) for k in moved[:3].tolist()])
        return f" A gradient cannot see across a switch, such as {switches}. {_SEARCH}."

    def _switch(self, points: np.ndarray, modes: np.ndarray) -> str | None:
        problem, count = self.problem, modes.shape[-1]
        if not count:
            return None
        changes = np.abs(np.diff(modes.reshape(-1, count), axis=0)) > 0
        if not problem.horizon.free:  # a switch that no decision moves is exact at an edge
            changes[points.shape[1] - 1 :: points.shape[1]] &= self._moved
        nodes, which = np.nonzero(changes)
        flat = points.reshape(-1, points.shape[-1])
        jumps = self._jumps(flat[nodes], flat[nodes + 1], which) if nodes.size else nodes
        if not jumps.any() or not problem.integrator.locator:
            return None
        node, k = nodes[jumps.argmax()], int(which[jumps.argmax()])
        switch = f"The switch {problem.integrator.locator.describe(k)}"
        when = f"after time {flat[node, self._origin]:.6g}"
        if problem.scheduled[k] and not problem.horizon.free:
            return (
                f"{switch} falls within an element of the MPC's mesh, {when}, so the prediction "
                f"mistimes it and may miss a short dose. {_SEARCH}, or put it on a sample."
            )
        return (
            f"{switch} is crossed by the MPC's plan {when}. The mesh is fixed, so the plan is "
            f"inexact there and does not choose when to cross. {_SEARCH}, or smooth it."
        )

    def _jumps(self, first: np.ndarray, last: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Whether anything jumps at each of some switches, which lie between pairs of points.

        Where the branches meet, a mesh does as well as at any corner.
        """
        rows = np.arange(len(which))
        old = self._modes(first)[rows, which]
        for _ in range(20):
            middle = (first + last) / 2
            before = (self._modes(middle)[rows, which] == old)[:, None]
            first, last = np.where(before, middle, first), np.where(before, last, middle)
        values = finite(self._values(np.array([2 * first - last, first, last, 2 * last - first])))
        early, across, late = np.abs(np.diff(values, axis=0))
        return np.any(across > 100 * (early + late) + 1e-12 * np.abs(values[1]), axis=1)

    def _pulse(self, points: np.ndarray, modes: np.ndarray) -> str | None:
        missed = self._turns.skipped(points)
        if self._hidden:
            inputs = np.dstack([points, modes])
            missed |= self._hidden(np.dstack([inputs[:, :-1], inputs[:, 1:]])).any(axis=(1, 2))
        if not missed.any():
            return None
        where = listing([name[0].lower() + name[1:] for name in self._timed], most=3)
        return (
            f"A term in {where} changes too briefly for the MPC's mesh, after time "
            f"{points[missed.argmax(), 0, self._origin]:.6g}, so the prediction may miss a short "
            f"dose. {_SEARCH}, or more elements."
        )
