"""One solve on given meshes, with the remedies for what a coarse mesh gets wrong."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ...formulations.collocation import Direct
from .. import progress
from ..dae.graphs import never_negative
from ..nlp.ipopt import NEAR, SCALED
from ..nlp.relaxation import DEPENDENT
from ..problem.chain import Chain
from ..problem.scaling import ChainScales
from ..simulation.runs import Run
from .chained import Iterates, Meshes, segments_of, solve_chained
from .refinement import add_variation
from .segment import Segment
from .starts import unwound
from .switching.modes import PhaseModes
from .switching.search import ModeSearch, for_switches
from .switching.segment import SwitchedTranscription
from .transcription import Transcription

_MOST_UNWINDINGS = 2
_REPORTED = ("iterations", "evaluations", "status")  # of each solve, in the history
_OPTIONS = {"max_iter": 1000, "diverging_iterates_tol": 1e12} | SCALED


class Attempts:
    """Solves a chain again and again. `history` has a row for each run of IPOPT.

    `latest` is the last solution, with its scales. `threshold` is that of `Relaxation`.
    """

    def __init__(self, chain: Chain, method: Direct, began: float) -> None:
        self.chain, self.method, self.began = chain, method, began
        self.sources = [Transcription(phase) for phase in chain.phases]
        self.switched = for_switches(chain, bool(method.elements))
        self.history: list[dict[str, Any]] = []
        self.latest: tuple[Iterates, ChainScales] | None = None
        self.threshold = DEPENDENT
        self._positive: dict[int, np.ndarray] = {}

    def after(self, share: float) -> float | None:
        """The time at which a share of the limit is spent."""
        return self.method.time_limit and self.began + share * self.method.time_limit

    def __call__(
        self, meshes: Meshes, guesses: Sequence[Run], scales: ChainScales, **how: Any
    ) -> Iterates:
        """Solve; and again without the whole turns that an angle makes, while that is no worse."""
        found = self._floored(meshes, guesses, scales, **how)
        for _ in range(_MOST_UNWINDINGS):
            if not any(new := list(map(unwound, self.chain.phases, found))):
                break
            starts = [own or run for own, run in zip(new, found.runs, strict=True)]
            latest = self.latest
            again = self._floored(found.meshes, starts, scales, **how | {"warm": True})
            if found.result.converged and not no_worse(again, found, scales):
                self.latest = latest
                break
            found = again
        return found

    def _floored(
        self, meshes: Meshes, guesses: Sequence[Run], scales: ChainScales, **how: Any
    ) -> Iterates:
        """Solve; and again with floors, if states that cannot be negative became so.

        A coarse mesh allows that, and a rate law then gives something for nothing.
        """
        found, changed = self._run(meshes, guesses, scales, **how), []
        if self.method.elements and found.result.converged:
            return found
        for k, (source, iterate) in enumerate(zip(self.sources, found, strict=True)):
            dynamics = source.problem.dynamics
            sizes = scales[k].sizes[dynamics.x]
            below = iterate.points[..., dynamics.x].min(axis=(0, 1)) < -1e-3 * sizes
            if not below.any() or np.isfinite(source.floors).any():
                continue
            if np.any(below & (positive := self._never_negative(k, guesses))):
                source.floors = np.where(positive, -1e-5 * sizes, -np.inf)
                changed.append(source)
        if changed and (floored := self._run(meshes, guesses, scales, **how)).result.converged:
            return floored
        for source in changed:
            source.floors[:] = -np.inf
        return found

    def _never_negative(self, k: int, guesses: Sequence[Run]) -> np.ndarray:
        """Which states of phase k cannot be negative, also by what they continue from."""
        phases = self.chain.phases
        for j in range(len(self._positive), k + 1):
            dynamics, variables = phases[j].dynamics, list(phases[j].variables)
            for link in phases[j].linkages:
                before, entry = phases[link.source].dynamics, dynamics.index[link.target]
                kept = np.flatnonzero(self._positive[link.source]).tolist()
                if entry < dynamics.x.stop and any(
                    ca.is_equal(link.body, before.point[n]) for n in kept
                ):
                    variables[entry] = replace(variables[entry], free=(0.0, np.inf))
            self._positive[j] = never_negative(dynamics.with_variables(variables), guesses[j].flat)
        return self._positive[k]

    def _run(
        self,
        meshes: Meshes,
        guesses: Sequence[Run],
        scales: ChainScales,
        warm: bool = False,
        elastic: bool = False,
        damping: float = 0.0,
        iterations: int | None = None,
    ) -> Iterates:
        best = f", objective so far {self.history[-1]['objective']:.7g}" if self.history else ""
        progress.report(f"Solving on {meshes.elements} elements{best}")
        solve = partial(self._solve, damping=damping, cap=iterations)
        if self.switched:
            fixed = bool(self.method.elements)
            parts = zip(self.switched, self.sources, meshes, scales, strict=True)
            phases = [self._modes(*part, fixed, elastic) for part in parts]
            found = ModeSearch(self.chain, phases, solve).solve(guesses, warm)
        else:
            found = solve(segments_of(self.sources, meshes, guesses, scales, elastic), warm)
        if found.result.converged and not (elastic or damping):
            self.latest = found, scales
        return found

    def _modes(self, source: SwitchedTranscription, *more: Any) -> PhaseModes:
        return PhaseModes(source, *more)

    def _solve(
        self,
        segments: Sequence[Segment],
        warm: bool,
        most: int | None = None,
        damping: float = 0.0,
        cap: int | None = None,
    ) -> Iterates:
        """Run IPOPT once, for at `most` so many iterations, or else up to the attempt's `cap`."""
        most = most or cap
        options = _OPTIONS | (NEAR if warm else {}) | ({"max_iter": most} if most else {})
        options |= dict(self.method.options)
        for segment in segments if damping else ():
            if segment.mesh.fixed_knots is None:
                add_variation(segment, damping)
        with progress.deadline(self.after(progress.WORKING)):
            if self.latest:
                progress.check_time()
            found = solve_chained(segments, options, self.threshold)
        step = {"elements": found.meshes.elements, "objective": found.objective}
        step |= {name: getattr(found.result, name) for name in _REPORTED}
        self.history.append(step | {"seconds": time.perf_counter() - self.began})
        if found.result.status == "time_limit" and self.method.time_limit:
            raise progress.OutOfTimeError(found, ChainScales(each.scales for each in segments))
        return found


def no_worse(new: Iterates, old: Iterates, scales: ChainScales) -> bool:
    """Whether a new solve converged, and costs no more than an old one."""
    return new.result.converged and new.result.rows[0] < old.result.rows[0] + 1e-6 * scales.gain
