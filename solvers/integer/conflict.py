"""Saying which limits leave no schedule."""

from collections.abc import Callable, Collection

import numpy as np

from ...timeseries.names import listing
from ..collocation.multistart import Optimum
from ..problem.chain import Chain
from .candidates import Models
from .layout import Layout
from .uses import free_times, linear

# Takes the names of limits to leave out. Returns whether there is a schedule, and if that is sure.
Test = Callable[[Collection[str]], tuple[bool, bool]]

_NODES = 2000
# With more limits than this, they are not tried one by one.
_MOST_LIMITS = 12


def explain(models: Models, layout: Layout, reference: Optimum) -> tuple[str, str]:
    """A status and a message, for a chain in which no schedule was found.

    Each limit is left out in turn, and stays out if there is still no schedule.
    """
    chain, test = models.chain, _test(models, layout, reference)
    limits, spare = _limits(chain), set[str]()
    feasible, sure = test(spare)
    for name in limits if not feasible and len(limits) <= _MOST_LIMITS else ():
        if test(spare | {name}) in ((False, sure), (False, True)):
            spare.add(name)
    named = listing([f"'{name}'" for name in limits if name not in spare], most=8)
    controls = listing([f"'{name}'" for name in layout.names])
    intervals = sum(phase.intervals or 0 for phase in chain.phases if phase.integers)
    grid = f" on the {intervals} intervals" * bool(intervals)
    request = f"keeps to {named}" if named else "can be simulated"
    together = " together" * (len(limits) - len(spare) > 1)
    remedy = "Relax one of these limits, or make a constraint soft (soft=weight)"
    remedy += ", or give more intervals" * bool(intervals)
    if sure and not feasible and layout.whole and not any(map(free_times, chain.phases)):
        cause = f"The problem is infeasible: no schedule of {controls}{grid} {request}{together}."
        return "infeasible", f"{cause} {remedy}."
    cause = f"No schedule of {controls}{grid} was found that {request}{together}"
    return "failed", f"{cause}, though one may exist. {remedy}; or give a guess that keeps to them."


def _limits(chain: Chain) -> list[str]:
    """The names of the constraints and the states' bounds, and last those of the switch rules."""
    phases = chain.phases
    found = [
        each.name
        for phase in phases
        for each in phase.all_constraints
        if not each.variable or each.variable.role != "control"
    ]
    found += [each.name for phase in phases for each in phase.rate_limits]
    return list(dict.fromkeys(found + [each.name for p in phases for each in p.switch_rules]))


def _test(models: Models, layout: Layout, reference: Optimum) -> Test:
    def by_simulation(without: Collection[str]) -> tuple[bool, bool]:
        found = models.predicted(layout, reference, 0.25, True, 1 / (1 + bool(without)), without)
        if found is None:
            return True, False
        least = found.violations.min(initial=np.inf)
        return least < (1e-5 if models.discrete else 1e-3), models.exact and found.complete

    if not linear(models.chain, costs=False):
        return by_simulation
    model = models.linearised(layout, reference)

    def by_program(without: Collection[str]) -> tuple[bool, bool]:
        if not (program := model.program(without, costs=False)):
            return True, False
        sequence, proven = program.solve(_NODES)
        return sequence is not None, proven

    return by_program
