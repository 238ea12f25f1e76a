"""What depends on the integer controls, and what else there is to decide."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ...formulations.terms import Constraint, Cost
from ...models.structure import Variable
from ...timeseries.errors import ModelError
from ..functions import column, has_kinks
from ..problem.chain import Chain
from ..problem.forms import decided
from ..problem.ocp import ContinuousOcp, bodies


def relax(chain: Chain) -> Chain:
    """The chain with continuous controls in place of its integer ones, and no switch rules."""
    phases = []
    for phase in chain.phases:
        dynamics = phase.dynamics.with_variables(replace(v, values=None) for v in phase.variables)
        phases.append(phase.with_numbers(dynamics=dynamics, switch_rules=()))
    return replace(chain, phases=tuple(phases))


def without_moves(problem: ContinuousOcp) -> ContinuousOcp:
    """The problem without the penalties and the limits on the moves of its integer controls."""
    names = {control.name for control in problem.integers}
    return problem.with_numbers(moves=[m for m in problem.moves if m.control not in names])


def free_times(problem: ContinuousOcp) -> bool:
    """Whether it has integer controls that may switch at any time."""
    return bool(problem.integers) and not problem.intervals


def _continuous(variable: Variable) -> bool:
    """Whether it is a continuous control, parameter or initial value that is a decision."""
    if variable.role == "control":
        return not variable.values and variable.bounds[0] < variable.bounds[1]
    return bool(variable.free and not variable.linked)


def levelled(chain: Chain) -> list[str]:
    """The continuous controls that can be tried at several levels, if they are few."""
    found: dict[str, bool] = {}
    for phase in chain.phases:
        tied = {m.control for m in phase.moves} | {d.source for d in phase.delayed_controls}
        for u in phase.dynamics.controls:
            if u.bounds[0] < u.bounds[1]:
                found[u.name] = found.get(u.name, True) and not u.values and u.name not in tied
    names = [name for name, free in found.items() if free]
    return names if len(names) <= 2 else []


def beyond_levels(chain: Chain) -> bool:
    """Whether other decisions have to follow a sequence more closely than a few levels can."""
    tried = levelled(chain)
    for phase in chain.phases:
        dynamics = phase.dynamics
        others = [k for k, v in enumerate(phase.variables) if _continuous(v)]
        tied = dynamics.reduced(bodies(phase.constraints, "path"))
        if any(phase.variables[k].name not in tried for k in others):
            return True
        if ca.depends_on(tied, dynamics.point[others]):
            return True
    return False


def discrete(chain: Chain) -> bool:
    """Whether a sequence on the problem's own grid is all that there is to decide."""
    timed = any(free_times(phase) or phase.horizon.free for phase in chain.phases)
    return not timed and not any(_continuous(v) for p in chain.phases for v in p.variables)


def integer_entries(problem: ContinuousOcp) -> list[int]:
    """The entries of the point that hold integer controls, delayed or not."""
    names = {control.name for control in problem.integers}
    variables = enumerate(problem.variables)
    return [k for k, v in variables if (v.source if v.role == "delay" else v.name) in names]


def logical(problem: ContinuousOcp, constraint: Constraint) -> bool:
    """Whether a constraint depends on no decision but the integer controls, as w + v <= 1."""
    dynamics = problem.dynamics
    others = sorted(set(decided(problem)) - set(integer_entries(problem)))
    return not ca.depends_on(dynamics.reduced(constraint.body), dynamics.point[others])


def coupled(problem: ContinuousOcp) -> bool:
    """Whether a path constraint ties several integer controls."""
    dynamics, entries = problem.dynamics, integer_entries(problem)
    rows = dynamics.reduced(bodies(problem.all_constraints, "path"))
    pattern = ca.jacobian_sparsity(rows, dynamics.point[entries])
    return bool(np.bincount(pattern.row(), minlength=1).max() > 1)


def linear(chain: Chain, costs: bool = True) -> bool:
    """Whether equations, constraints and perhaps the `costs` are linear in all that is decided."""
    for k, phase in enumerate(chain.phases):
        dynamics = phase.dynamics
        links = [e.body for later in chain.phases for e in later.linkages if e.source == k]
        terms: list[Cost | Constraint] = [*phase.constraints, *(phase.costs if costs else ())]
        rows = column([dynamics.ode, dynamics.algebra, bodies(terms), *links])
        names = {control.name for control in phase.integers}
        squares = costs and any(move.control not in names for move in phase.penalties)
        if phase.horizon.free or squares or has_kinks(dynamics.point, rows):
            return False
        if not ca.is_linear(rows, dynamics.point[decided(phase)]):
            return False
    return True


def refuse_rates(chain: Chain) -> None:
    """Refuse a limit on the rate of an integer control that may switch at any time."""
    for k, phase in enumerate(chain.phases):
        for rate in phase.rate_limits if free_times(phase) else ():
            if any(rate.control == control.name for control in phase.integers):
                raise ModelError(
                    f"'{rate.name}' limits the rate of '{rate.control}', which is an integer and "
                    f"jumps in no time. {_give_a_grid(chain, k)}, or use ocp.MinimumDwell."
                )


def _give_a_grid(chain: Chain, k: int) -> str:
    where = f" of '{chain.names[k]}'" if chain.names else ""
    return f"Put the switches{where} on a grid, by ocp.OptimalControl(..., intervals=N)"


def require_grids(chain: Chain, controls: str | None) -> None:
    """Refuse what has no meaning, or no method, without a grid or with that form of `controls`."""
    refuse_rates(chain)
    for k, phase in enumerate(chain.phases):
        names = [control.name for control in phase.integers]
        if names and phase.intervals and controls not in (None, "constant"):
            raise ModelError(
                f"The integer control '{names[0]}' is constant over each of the {phase.intervals} "
                f"intervals, so the controls cannot be {controls!r}. Leave controls= out."
            )
        for delay in phase.delayed_controls if free_times(phase) else ():
            if delay.source in names:
                raise ModelError(
                    f"'{delay.name}' delays the integer control '{delay.source}', so collocation "
                    f"cannot free its switching times. {_give_a_grid(chain, k)}, or use ocp.ICRS()."
                )
