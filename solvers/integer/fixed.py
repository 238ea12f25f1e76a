"""Collocation of everything else, while the integer controls keep the sequence of their guess."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly

from ...formulations.collocation import Direct, first_mesh
from ...formulations.mesh import Mesh
from ...formulations.schedules import Switch, as_steps, nearest, switches
from ...formulations.terms import Constraint
from ...timeseries import curves
from ...timeseries.errors import SolveError
from ..collocation.attempts import Attempts
from ..collocation.chained import Iterates, Meshes, segments_of, solve_chained
from ..collocation.collocate import Collocator
from ..collocation.multistart import Optimum
from ..collocation.refinement import around_pulses
from ..collocation.segment import Segment
from ..collocation.switching.modes import PhaseModes
from ..collocation.switching.regions import Margins
from ..collocation.switching.segment import SwitchedTranscription
from ..nlp.assembly import Kernel, Nlp
from ..problem.chain import Chain
from ..problem.check import Check
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import ChainScales
from ..problem.solution import Solution
from ..simulation.runs import Run
from .timing import SteppedModes, SteppedSegment
from .uses import discrete, free_times, logical, without_moves

# A free switch keeps this share of the horizon more than its dwell time, for IPOPT's tolerance.
_MARGIN = 2e-8
# An equality that no continuous decision can change holds within this share of its size.
_BAND = 1e-7


class FixedAttempts(Attempts):
    """Solves with the values of the guess. Free switching times keep the dwell times."""

    def __init__(self, chain: Chain, method: Direct, began: float) -> None:
        super().__init__(chain, method, began)
        if any(map(free_times, chain.phases)):
            self.switched = [
                SwitchedTranscription(p, free_times(p), own)
                for p, own in zip(chain.phases, chain.handed_on, strict=True)
            ]
        self._given = {
            each
            for phase in chain.phases
            for each in phase.constraints
            if each.equality and (discrete(chain) or logical(phase, each))
            if each.over == "path" or not (free_times(phase) or phase.horizon.free)
        }

    def unsolved(self, meshes: Meshes, guesses: Sequence[Run], scales: ChainScales) -> Iterates:
        """Some guesses as iterates."""
        segments = segments_of(self.sources, meshes, guesses, scales)
        if self.switched:
            nlp, parts = Nlp(), zip(self.switched, self.sources, meshes, scales, strict=True)
            phases = zip((self._modes(*part, False, False) for part in parts), guesses, strict=True)
            segments = [each.segment(nlp, each.read(run), run, Margins()) for each, run in phases]
        for segment in segments:
            _hold(segment)
        return solve_chained(segments, {"max_iter": 0})

    def _floored(self, *arguments: Any, **how: Any) -> Iterates:
        """A fast state overshoots on a coarse mesh after a switch, which floors would forbid."""
        return self._run(*arguments, **how)

    def _modes(self, source: SwitchedTranscription, *more: Any) -> PhaseModes:
        return (SteppedModes if free_times(source.problem) else PhaseModes)(source, *more)

    def _solve(self, segments: Sequence[Segment], *more: Any, **named: Any) -> Iterates:
        steps, nlp = list(map(_hold, segments)), segments[0].nlp
        for bound in (bound for segment in segments for bound in segment.bounds):
            if isinstance(bound.of, Constraint) and bound.of in self._given:
                band = _BAND * nlp.constraints.scale[bound.places]
                nlp.constraints.lower[bound.places] -= band
                nlp.constraints.upper[bound.places] += band
        for rule, found in switches(self.chain.phases, steps):
            if rule.count is not None and len(found) > rule.count:
                nlp.rows(1.0, np.inf, np.ones(1))  # which cannot hold
            if rule.dwell:
                _add_dwell(segments, found, rule.dwell)
        return super()._solve(segments, *more, **named)


def _hold(segment: Segment) -> dict[str, PPoly]:
    """Fix a segment's integer controls. Returns all fixed controls, on a horizon of length one."""
    problem, variables = segment.problem, segment.nlp.variables
    # The objective has no derivative by their bounds.
    segment.bounds[:] = [each for each in segment.bounds if each.of not in problem.integers]
    controls = problem.dynamics.controls
    found = {u.name: curves.constant(u.bounds[0], 1.0) for u in controls if np.equal(*u.bounds)}
    if isinstance(segment, SteppedSegment):
        return found | segment.steps(segment.mesh.edges)
    for control in problem.integers:
        own, allowed = segment.decisions[:, problem.control_index[control.name]], control.values
        values = nearest(allowed or (), variables.start[own])
        variables.lower[own] = variables.upper[own] = variables.start[own] = values
        found[control.name] = as_steps(curves.steps(segment.mesh.knots, values), allowed or (), 1.0)
    return found


@cache
def _product() -> Kernel:
    pair = ca.SX.sym("pair", 2)
    return Kernel(pair, pair[0] * pair[1], np.ones(2, dtype=bool))


def _add_dwell(segments: Sequence[Segment], found: Sequence[Switch], dwell: float) -> None:
    """A row for the time between each two switches, if the decisions can change it."""
    nlp, total = segments[0].nlp, sum(segment.guess_end for segment in segments)
    one = int(nlp.quantities(np.ones(1))[0])

    def time_of(switch: Switch) -> tuple[int, int]:
        """The quantities of its share of the horizon, and of the horizon."""
        segment = segments[switch.phase]
        element = np.abs(segment.mesh.edges[:-1] - switch.time).argmin()
        return segment.places[element, 0, segment.dynamics.t], segment.final[-1]

    rows, places, signs = list[int](), list[tuple[int, int]](), list[float]()
    for a, b in pairwise(found):
        between = segments[a.phase : b.phase + 1]
        if not any(free_times(each.problem) or each.problem.horizon.free for each in between):
            continue
        # One that is all of a fixed phase has no room for a margin.
        loose = any(s.time and free_times(segments[s.phase].problem) for s in (a, b))
        least = dwell + (_MARGIN * total if loose else -1e-9 * dwell)
        places += [time_of(a), time_of(b), *((one, each.final[-1]) for each in between[:-1])]
        signs += [-1.0] + [1.0] * len(between)
        rows += nlp.rows(least, np.inf, np.full(1, total)).tolist() * (1 + len(between))
    if rows:
        nlp.add(_product(), np.array(places), np.array(rows)[:, None], np.array(signs)[:, None])


class FixedCollocator(Collocator):
    """Refines and checks the solution under a sequence. It has no starts of its own."""

    attempts = FixedAttempts
    attempt: FixedAttempts

    def __init__(self, chain: Chain, method: Direct, began: float) -> None:
        super().__init__(chain, method, began)
        self.meshes = Meshes(_first_mesh(method, phase) for phase in chain.phases)

    def scales(self, runs: Sequence[Run]) -> ChainScales:
        """Those to solve in, from a guess."""
        return self.scaler.of_guess(runs, self.meshes.samples, self.multistart.attainable)

    def finish(self, optimum: Optimum) -> Solution:
        """The checked solution. Raises `SolveError` if a finer mesh has none."""
        return self._finish(optimum)

    def stopped(self, stop: BaseException, optimum: Optimum | None) -> Solution:
        """An optimum as it is, checked if there is time, after a time limit or an interruption."""
        if optimum:
            self.attempt.latest, self.start = optimum[:2], optimum.start
        return self._partial(stop)

    def unchecked(self, optimum: Optimum, check: Check, status: str) -> Solution:
        """The iterates of a solve that failed, for its error to carry."""
        return self._solution(optimum.iterates, optimum.scales, check, status)

    def _first(
        self, meshes: Meshes, given: tuple[str, Sequence[Run]] | None = None
    ) -> tuple[Iterates, ChainScales]:
        raise SolveError("The schedule holds only on a coarse mesh.")


def _first_mesh(method: Direct, problem: ContinuousOcp) -> Mesh:
    """The moves of an integer control are its switches, which need no samples."""
    mesh = first_mesh(method, without_moves(problem) if free_times(problem) else problem)
    return mesh if method.elements else around_pulses(problem, mesh)
