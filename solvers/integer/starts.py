"""Trajectories to start from, under a sequence or on another horizon."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from ...timeseries import curves
from ..problem.chain import Chain
from ..problem.guess import stretched
from ..problem.scaling import Scales
from ..simulation.runs import Run, SimulationInputs
from .layout import Steps

# A simulation whose states become this many times as large as they were has run away.
_RUNAWAY = 20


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
