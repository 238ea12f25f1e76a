"""What a problem's switching functions depend on, which says how each switch may move."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from ....formulations.terms import Constraint, Cost
from ....timeseries import curves
from ...dae.dynamics import Dynamics
from ...dae.switches import Switches
from ...functions import Evaluator, Jacobian, column, finite
from ...problem.answer import at_time
from ...problem.ocp import ContinuousOcp
from ...simulation.runs import Run


class Conditions:
    """A problem's switches, and then its `clock`, whose mode counts the `corners` passed.

    Those are the signals', and the times of terms at points.
    Each mask has an entry for each of them. A function may be `chosen`, through any decision;
    `inexact`, as a simulation gives it another value; or `movable`, if its switch is an unknown
    of the program. One on a fixed parameter is that too, to give the right sensitivity.
    `final` are the `Instants`.
    """

    def __init__(self, problem: ContinuousOcp, handed_on: Sequence[ca.SX] = ()) -> None:
        dynamics, self.switches = problem.dynamics, problem.integrator.switches
        switches, free = self.switches, problem.moving
        self.clock, self.final = len(switches), Instants(problem, handed_on)
        corners = np.concatenate([problem.point_times, *map(curves.corners, problem.tables)])
        inner = curves.merge(corners, 2 * corners.max(initial=problem.horizon.guess))[1:-1]
        self.corners = np.concatenate([[-np.inf], inner, [np.inf]])
        self.functions = column([switches.functions, problem.clock])
        self._start = problem.clock_start
        self.evaluate = Evaluator(switches.inputs, self.functions)
        self.jacobian = Jacobian(
            switches.inputs, dynamics.reduced(self.functions), range(dynamics.t + 1)
        )
        uses = _uses(dynamics, switches, self.functions)
        self.on_controls = np.asarray(uses[:, np.r_[dynamics.u, dynamics.d]].any(axis=1))
        # Row k says which modes can make function k jump.
        self.on_modes = np.column_stack(
            [uses[:, dynamics.t + 1 :], uses[:, dynamics.w].any(axis=1)]
        )
        np.fill_diagonal(self.on_modes, False)
        self.inexact = uses[:, : dynamics.z.stop].any(axis=1) | self.on_controls
        timed = uses[:, dynamics.t] | uses[:, dynamics.w].any(axis=1)
        self.chosen = np.append(~problem.scheduled, False) | (timed & free)
        self.movable = self.chosen | (timed & uses[:, dynamics.p.start : dynamics.t].any(axis=1))
        constants = [*dynamics.parameters, *dynamics.states]
        open_ = [k for k, each in enumerate(constants, dynamics.p.start) if each.free]
        self._varying = np.isin(
            np.arange(dynamics.t + 1), np.r_[: dynamics.w.stop, open_, dynamics.t]
        )
        open_ += [k for k, x in enumerate(dynamics.states) if x.free]
        self.open_at_start = self.on_controls | uses[:, open_].any(axis=1)

    def modes(self, run: Run) -> np.ndarray:
        """A row of modes for each piece of a run."""
        middles = self._start(run.scenario.parameters) + (run.edges[1:] + run.edges[:-1]) / 2
        clock = np.searchsorted(self.corners, middles) - 1.0
        return np.column_stack([run.modes.values, clock]) if run.modes else clock[:, None]

    def alike(self, point: np.ndarray, modes: np.ndarray, crossing: list[int]) -> list[tuple]:
        """Group the switches that cross at a point, as x > 1 and 2 x - 2 > 0 always do together."""
        if len(crossing) < 2:
            return [(k,) for k in crossing]
        gradients = self.jacobian(np.append(point, finite(modes[:-1])))
        gradients[self.chosen] *= self._varying
        groups: dict[bytes, list[int]] = {}
        for k in crossing:
            largest = gradients[k, np.abs(gradients[k]).argmax()] or 1.0
            groups.setdefault((np.round(gradients[k] / largest, 6) + 0.0).tobytes(), []).append(k)
        return [tuple(group) for group in groups.values()]

    def regions(self, modes: np.ndarray) -> np.ndarray:
        """The lower bounds that rows of modes put on their functions, and the upper."""
        passed = modes[:, -1:].astype(int)
        between = np.array([self.corners[passed], self.corners[passed + 1]])
        return np.concatenate([self.switches.regions(modes[:, :-1]), between], axis=-1)


class Instants:
    """The switches of the terms that are read at one time, which have a mode only then.

    `switches` holds them by that time, which is infinite for the end. What later phases take over
    from there, `handed_on`, counts too.
    """

    def __init__(self, problem: ContinuousOcp, handed_on: Sequence[ca.SX] = ()) -> None:
        self.problem, read = problem, {math.inf: list(handed_on)}
        terms: list[Cost | Constraint] = [*problem.costs, *problem.constraints]
        for term in terms:
            if term.over in ("final", "point"):
                read.setdefault(math.inf if term.over == "final" else term.time, []).append(
                    term.body
                )
        point = problem.dynamics.point
        self.switches = {time: Switches(point, column(each)) for time, each in read.items()}
        self.modes = column([each.modes for each in self.switches.values()])

    def __len__(self) -> int:
        return self.modes.numel()

    def read(self, run: Run) -> np.ndarray:
        """The modes of all in a run."""
        found = [np.empty(0)]
        for time, switches in self.switches.items():
            if len(switches):
                point = run.flat[-1] if time == math.inf else at_time(self.problem, run, time)[1]
                found.append(switches.at_middles(point[None, None]).values[0])
        return np.concatenate(found)


def _uses(dynamics: Dynamics, switches: Switches, functions: ca.SX) -> np.ndarray:
    """Which entries of the point, then modes, each function uses, through the algebraics too."""

    def pattern(expressions: ca.SX) -> sparse.csr_array:
        # A mode enters only through comparisons, which the Jacobian's pattern still shows.
        found = ca.jacobian_sparsity(expressions, switches.inputs)
        return sparse.csr_array((np.ones(found.nnz()), found.get_triplet()), shape=found.shape)

    equations = pattern(switches.held(dynamics.algebra[dynamics.reduced.paired.tolist(), :]))
    uses, before = pattern(functions).toarray() > 0, 0
    while uses.sum() > before:
        before = uses.sum()
        uses |= uses[:, dynamics.z] @ equations > 0
    return uses
