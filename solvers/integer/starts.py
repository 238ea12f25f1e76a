"""Where the search starts: the relaxed solution, and trajectories under a sequence."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields

import numpy as np

from ...formulations.collocation import Direct
from ...timeseries import curves
from ...timeseries.errors import SolveError
from .. import progress
from ..collocation.collocate import Collocator
from ..collocation.multistart import Optimum
from ..collocation.switching.conditions import Conditions
from ..problem.chain import Chain
from ..problem.forms import linear_quadratic
from ..problem.guess import stretched
from ..problem.scaling import Scales
from ..problem.solution import STOPPED, Solution
from ..simulation.runs import Run, SimulationInputs
from .layout import Steps
from .uses import relax

# The relaxed problem's share of a time limit.
_SHARE = 0.35
# A simulation whose states become this many times as large as they were has run away.
_RUNAWAY = 20


class _Brief(Collocator):
    """The relaxed problem may well chatter, where refinement would go on and on."""

    growth = 24


class Relaxed:
    """Solves the problem with continuous controls in place of its integer ones.

    The `reference` is its optimum, or else the guess, after an `error`.
    """

    def __init__(self, chain: Chain, method: Direct, began: float) -> None:
        self.chain, self.method, self.began = relax(chain), method, began
        hurried = copy.copy(method)
        vars(hurried)["time_limit"] = method.time_limit and _SHARE * method.time_limit
        self.collocator = _Brief(self.chain, hurried, began)
        self.error: SolveError | None = None
        self.solution: Solution | None = None
        try:
            with progress.within("Relaxed"):
                self.solution, _, scales, iterates = self.collocator.outcome()
        except SolveError as error:
            self.error = SolveError(
                f"{error} That is so even with continuous controls.", error.solution
            )
            iterates, scales = self.collocator.unsolved()
        self.reference = Optimum(iterates, scales, "the relaxed solution")
        self.interrupted = bool(self.solution and self.solution.status == "interrupted")
        # No schedule costs less, if the relaxed problem is convex and has the same objective.
        phases, self.bound = self.chain.phases, -math.inf
        if self.solution and self.solution.verified and len(phases) == 1:
            same = phases[0].intervals or not (phases[0].sampled or method.elements)
            if same and linear_quadratic(phases[0], iterates.runs[0]):
                self.bound = chain.sign * self.solution.objective

    def effort(self, name: str) -> int:
        """The "iterations" or the "evaluations" that it took."""
        return sum(step[name] for step in self.collocator.history)

    def objective(self, integer: Solution, optima: Sequence[Optimum]) -> float | None:
        """The relaxed objective, if it is known. A better `integer` one shows a better optimum."""
        sign, own = self.chain.sign, self.solution
        found = [own.objective] if own and own.check.passed and own.status not in STOPPED else []
        if not integer.verified or not optima:
            return found[0] if found else None
        margin = self.method.tolerance * abs(integer.objective)
        # Where conditions read the controls, each sequence is a local optimum as it stands.
        stuck = any(Conditions(phase).on_controls.any() for phase in self.chain.phases)
        if not stuck and (not found or sign * (found[0] - integer.objective) > margin):
            given = "the schedule", optima[0].iterates.runs
            with suppress(SolveError), progress.within("Relaxed"):
                again = _Brief(self.chain, self.method, self.began).solve(given)
                found += [again.objective] * again.verified
        return sign * min(sign * each for each in [*found, integer.objective]) if found else None


def under(chain: Chain, steps: Steps, runs: Sequence[Run]) -> list[Run]:
    """A simulation of some runs with other integer controls, or else the runs' own states."""
    scenarios = []
    for phase, own, run in zip(chain.phases, steps, runs, strict=True):
        old = run.scenario
        controls = [
            own.get(u.name, c) for u, c in zip(phase.dynamics.controls, old.inputs, strict=False)
        ]
        scenarios.append(phase.simulation_inputs(old.end, controls, old.parameters, old.start))
    found = chain.sketch(scenarios)
    for phase, new, run in zip(chain.phases, found, runs, strict=False):
        x = phase.dynamics.x
        sizes = np.abs(run.flat[:, x]).max(axis=0)
        if new.failure or np.any((np.abs(new.flat[:, x]) > _RUNAWAY * sizes) & (sizes > 1e-6)):
            return [
                _with_states(chain, k, *pair)
                for k, pair in enumerate(zip(scenarios, runs, strict=True))
            ]
    return found


def lengthened(chain: Chain, runs: Sequence[Run], factor: float) -> list[Run]:
    """The runs with each free horizon longer by a factor, as far as its bounds allow."""
    found: list[Run] = []
    for k, (phase, run) in enumerate(zip(chain.phases, runs, strict=True)):
        old = run.scenario
        end = float(np.clip(factor * old.end, phase.horizon.lower, phase.horizon.upper))
        controls = [stretched(each, end) for each in old.inputs[: len(phase.dynamics.controls)]]
        scenario = phase.simulation_inputs(end, controls, old.parameters, old.start)
        found.append(_with_states(chain, k, chain.continued(k, found, scenario), run))
    return found


def larger(one: Scales, other: Scales) -> Scales:
    """The larger of each of two scales."""
    return Scales(*(np.fmax(getattr(one, f.name), getattr(other, f.name)) for f in fields(one)))


def _with_states(chain: Chain, k: int, scenario: SimulationInputs, run: Run) -> Run:
    """A scenario of phase k with the states and algebraics of a run, stretched to its length."""
    dynamics, ratio = chain.phases[k].dynamics, scenario.end / run.edges[-1]
    edges = scenario.edges(run.edges * ratio)
    points, own = scenario.points(dynamics, edges), [*range(dynamics.z.stop), *dynamics.recalled]
    points[..., own] = run.at(edges / ratio, curves.NODES)[..., own]
    return Run(scenario, edges, points)
