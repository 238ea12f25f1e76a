"""What a method offers, and the one place where it is asked whether it can serve."""

from collections.abc import Iterator
from enum import Flag, auto
from typing import Any

import numpy as np

from ...formulations.collocation import MeshSettings
from ...timeseries.errors import ModelError
from ...timeseries.names import listing
from .chain import Chain, as_chain
from .ocp import ContinuousOcp
from .planning import Planner, Receding, StepParameters
from .solution import Solution


class Can(Flag):
    """What a method may be able to do."""

    SOLVE = auto()  # a problem once, from its own guess
    WARM_START = auto()  # plan again and again from the last plan, as MPC does
    EQUALITIES = auto()
    UNBOUNDED = auto()  # decisions without two finite bounds
    FREE_DELAYS = auto()  # delayed controls, and delayed states if it has those, on a free horizon
    DELAYED_STATES = auto()
    MPC_DELAYED_STATES = auto()
    FREE_LENGTHS = auto()  # a free parameter as the length of a delay
    MPC_FREE_LENGTHS = auto()
    CYCLIC_DELAYS = auto()  # whose history is the end of the cycle
    GRID = auto()  # in MPC, samples of uneven length
    PHASES = auto()  # its `solve` takes a `Chain`
    POINTS = auto()  # costs and constraints at given times
    INTEGERS = auto()
    MPC_POINTS = auto()  # its planner knows them too
    MPC_INTEGERS = auto()
    SEED = auto()  # it draws random numbers, and is a dataclass with the field `seed`


class Method:
    """A way to solve problems. A subclass sets `can`, and writes `solve`, `planner` or both."""

    can = Can(0)
    seed: int | None = None
    time_limit: float | None = None

    @property
    def title(self) -> str:
        """What messages call it."""
        return type(self).__name__

    @property
    def mesh_settings(self) -> MeshSettings:
        """The mesh on which its planner reports a prediction."""
        return self if isinstance(self, MeshSettings) else MeshSettings()

    def solve(self, problem: ContinuousOcp, began: float) -> Solution:
        """A checked solution, with a "description", "evaluations" and "seconds" in its statistics.

        The seconds count from `began`, by `time.perf_counter`.
        """
        raise NotImplementedError

    def planner(self, receding: Receding, first: StepParameters) -> Planner:
        """What solves the steps of a controller, scaled for its `first`."""
        raise NotImplementedError


_USES = {
    Can.SOLVE: "serves only ocp.MPC. To solve once,",
    Can.WARM_START: "has no warm start, so MPC cannot use it. Instead",
    Can.GRID: "cannot predict on a grid. Give blocks, or",
}
# What a method does when it solves once, its planner need not do.
_IN_MPC = {Can.POINTS: Can.MPC_POINTS, Can.INTEGERS: Can.MPC_INTEGERS}
_IN_MPC |= {Can.DELAYED_STATES: Can.MPC_DELAYED_STATES, Can.FREE_LENGTHS: Can.MPC_FREE_LENGTHS}


def require(method: Any, use: Can, problem: ContinuousOcp | Chain | None = None) -> None:
    """Raise `ModelError`, naming the methods that can, unless this one serves the use."""
    needs = {each: _USES[each] for each in use}
    chain = as_chain(problem) if problem else None
    if chain and chain.names:
        needs[Can.PHASES] = "cannot solve ocp.Phases. Instead"
    for phase in chain.phases if chain else ():
        needs = needs | dict(_needs(phase))
    if Can.WARM_START in use:
        needs = {_IN_MPC.get(need, need): text for need, text in needs.items()}
    if not isinstance(method, Method):
        reason = f"{method!r} is not a method. Instead"
    elif lacking := [text for need, text in needs.items() if need not in method.can]:
        reason = f"{method.title} {lacking[0]}"
    else:
        return
    able = [
        f"{'ocp.' * kind.__module__.startswith('pyomo_ocp')}{kind.__name__}()"
        for kind in Method.__subclasses__()
        if all(need in kind.can for need in needs)
    ]
    advice = f"use {' or '.join(able)}" if able else "simplify the problem: no method can do it all"
    raise ModelError(f"{reason} {advice}.")


def _needs(problem: ContinuousOcp) -> Iterator[tuple[Can, str]]:
    """What a problem asks of a method, and what to say of one that cannot do it."""
    dynamics, horizon = problem.dynamics, problem.horizon
    ranges: dict[str, Any] = {}
    for u in dynamics.controls:  # a signal is finite, though its range may not be known yet
        ranges[f"the control '{u.name}'"] = [b for b in u.bounds_over_time if not callable(b)]
    ranges |= {
        f"the parameter '{p.name}'": p.free for p in dynamics.parameters if p.free and not p.linked
    }
    ranges |= {
        f"the initial value of '{x.name}'": x.free
        for x in dynamics.states
        if x.free and not x.linked
    }
    ranges["the horizon"] = horizon.lower, horizon.upper
    if unbounded := listing([name for name, pair in ranges.items() if not np.isfinite(pair).all()]):
        lack = f"needs finite bounds on every decision, and lacks them for {unbounded}."
        remedy = "Give bounds=(lower, upper) or ocp.Free(lower, upper)"
        if any(x.free and not x.linked and np.isinf(x.free).any() for x in dynamics.states):
            remedy += ", for a free or periodic state as ocp.State(initial=ocp.Free(lower, upper))"
        yield Can.UNBOUNDED, f"{lack} {remedy}, or"
    if equal := listing([f"'{each.name}'" for each in problem.constraints if each.equality]):
        yield Can.EQUALITIES, f"cannot meet the equality {equal}. Make it soft or a range, or"
    terms: list[Any] = [*problem.costs, *problem.constraints]
    if points := listing([f"'{each.name}'" for each in terms if each.over == "point"]):
        yield Can.POINTS, f"cannot meet {points}, which is at one point of time. Instead"
    if integers := listing([f"'{each.name}'" for each in problem.integers]):
        yield Can.INTEGERS, f"cannot choose the integer {integers}. Make it continuous, or"
    for delay in problem.delayed_controls[: horizon.free]:
        lack = f"cannot solve on a free horizon where '{delay.name}' delays a control."
        yield Can.FREE_DELAYS, f"{lack} Fix the horizon, or"
    for delay in dynamics.delayed_states[:1]:
        lack = f"'{delay.name}' delays '{delay.source}', which is not an input."
        yield Can.DELAYED_STATES, f"cannot solve where {lack} Model it as a chain of states, or"
        if horizon.free:
            yield (
                Can.FREE_DELAYS,
                f"cannot solve on a free horizon where {lack} Fix the horizon, or",
            )
    for delay in [each for each in dynamics.delays if each.cyclic][:1]:
        yield Can.CYCLIC_DELAYS, f"cannot make the delay '{delay.name}' periodic. Instead"
    for name, delay in dynamics.lengths.items():
        if dynamics.declared[name].free:
            lack = f"cannot choose '{name}', which is the length of the delay '{delay.name}'."
            yield Can.FREE_LENGTHS, f"{lack} Fix it, or"
