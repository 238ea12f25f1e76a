"""What collocation's multipliers say: costates, the Hamiltonian, and sensitivities."""

from collections import Counter, defaultdict
from functools import partial

import numpy as np

from ...timeseries import curves
from ...timeseries.series import Series
from ..dae.switches import evaluate
from ..functions import Evaluator
from ..problem.chain import Chain
from ..problem.ocp import ContinuousOcp
from .chained import Iterates
from .segment import Iterate

# Times as shares of the horizon, and what a change at each does to the objective that is minimised.
Effects = list[tuple[np.ndarray, np.ndarray]]
Adjoints = tuple[dict[str, Series], dict[str, float]]


def adjoints(chain: Chain, iterates: Iterates) -> list[Adjoints]:
    """For each phase: the derived series, and its part of the objective's derivatives.

    Those are by each parameter and bound. A series of them is for a change from some time on.
    """
    found, later = list[Adjoints](), Counter[str]()
    for k in reversed(range(len(chain.phases))):
        series, totals = _of_phase(chain.phases[k], iterates[k], later)
        # The mesh is made for the lengths of the delays, so the multipliers miss what those do.
        for name in (name for phase in chain.phases for name in phase.dynamics.lengths):
            totals.pop(name, None)
            series.pop(f"sensitivity.{name}", None)
        if any(not phase.start.free for phase in chain.phases[k + 1 :]):
            totals.pop("horizon", None)  # a fixed start would not move with it
        own = {n for n in totals if _is_horizon(n) or (k and n.endswith("(0)"))}
        later.update({n: total for n, total in totals.items() if n not in own})
        labels = {n: chain.label(k, n) for n in own}
        labels |= {f"sensitivity.{n}": f"sensitivity.{label}" for n, label in labels.items()}
        series = {labels.get(n, n): each for n, each in series.items()}
        found.append((series, {labels.get(n, n): each for n, each in totals.items()}))
    return found[::-1]


def _is_horizon(name: str) -> bool:
    return name in ("horizon", "horizon.lower", "horizon.upper")


def _of_phase(problem: ContinuousOcp, iterate: Iterate, afterwards: Counter[str]) -> Adjoints:
    mesh, dynamics, sign = iterate.mesh, problem.dynamics, problem.sign
    edges, nodes = iterate.answer.edges, mesh.nodes[: mesh.points + 1]
    costates, series = sign * _costates(iterate), {}
    for k, state in enumerate(dynamics.states):
        curve = curves.through(edges, nodes, costates[..., k])
        series[f"costate.{state.name}"] = Series("costate", curve)
    values = _hamiltonian(problem, iterate, costates)
    series["hamiltonian"] = Series("hamiltonian", curves.through(edges, nodes, values))
    totals = {}
    for name, effects in _effects(problem, iterate).items():
        times, amounts = (np.concatenate(each) for each in zip(*effects, strict=True))
        element = np.where(times > 1, mesh.elements, np.searchsorted(mesh.edges[1:-1], times))
        later = sign * np.bincount(element, amounts, mesh.elements + 1)[::-1].cumsum()[::-1]
        curve = curves.lines(edges, later + afterwards[name])
        series[f"sensitivity.{name}"], totals[name] = Series("sensitivity", curve), float(later[0])
    starts = sign * iterate.gradient[0, 0, dynamics.x]
    given = [(k, state) for k, state in enumerate(dynamics.states) if not state.free]
    totals |= {f"{state.name}(0)": float(starts[k]) for k, state in given}
    if problem.start_jacobian is not None:
        derivatives = starts @ problem.start_jacobian
        for variable, derivative in zip(dynamics.variables, derivatives, strict=False):
            if variable.name in totals:
                totals[variable.name] += float(derivative)
    # The nodes of a fixed horizon keep their signals' values and their modes when it is stretched.
    constant = all(table.c.size == 1 for table in problem.tables) and not dynamics.delays
    constant = constant and not problem.point_times.size
    if modes := iterate.segment.modes:
        constant = constant and not np.diff(modes.values[:, problem.scheduled], axis=0).any()
    if constant and not problem.horizon.free:
        totals["horizon"] = float(sign * iterate.result.gradient[iterate.segment.final[-1]])
    return series, totals


def _costates(iterate: Iterate) -> np.ndarray:
    """The costates at each element's start and collocation points."""
    mesh, multipliers = iterate.mesh, iterate.result.row_multipliers[iterate.segment.defects]
    inner = -multipliers[:, : mesh.points] / curves.quadrature(mesh.roots)[:, None]
    # An element's start enters its own equations only through its polynomial.
    first = np.einsum("j,kjx->kx", mesh.equations[:, 0], multipliers)
    return np.concatenate([first[:, None], inner], axis=1)


def _hamiltonian(problem: ContinuousOcp, iterate: Iterate, costates: np.ndarray) -> np.ndarray:
    """The running costs, plus costates times rates, plus multipliers times budgets' integrands."""
    dynamics = problem.dynamics
    points = iterate.points[:, : costates.shape[1]]
    held = partial(evaluate, points=points, modes=iterate.segment.modes)
    running = [cost.over == "integral" for cost in problem.costs]
    total = held(problem.evaluate_costs)[..., running].sum(axis=-1)
    total += (costates * held(Evaluator(dynamics.point, dynamics.ode))).sum(axis=-1)
    rows = {bound.of: bound.places for bound in iterate.segment.bounds}
    for k, constraint in enumerate(problem.constraints):
        if constraint.over == "integral":
            multiplier = problem.sign * iterate.result.row_multipliers[rows[constraint]].sum()
            total += multiplier * held(problem.evaluate_constraints)[..., k]
    return total


def _effects(problem: ContinuousOcp, iterate: Iterate) -> dict[str, Effects]:
    dynamics, result = problem.dynamics, iterate.result
    found: dict[str, Effects] = defaultdict(list)
    middles = iterate.mesh.times.mean(axis=1)
    for k, parameter in enumerate(dynamics.parameters, dynamics.p.start):
        if not parameter.free:
            amounts = iterate.gradient[..., k].sum(axis=1)
            amounts = np.append(amounts, result.gradient[iterate.segment.final[k]])
            found[parameter.name].append((np.append(middles, np.inf), amounts))
    for bound in iterate.segment.bounds:
        lower, upper = bound.of.bounds
        if np.isinf(lower) and np.isinf(upper):
            continue
        multipliers = result.row_multipliers if bound.of_rows else result.bound_multipliers
        amounts = np.atleast_1d(-multipliers[bound.places] * bound.shares)
        times = np.broadcast_to(bound.times, amounts.shape)
        if lower == upper:
            found[bound.of.name].append((times, amounts))
            continue
        name = bound.of.name.removeprefix("lower bound of ").removeprefix("upper bound of ")
        if np.isfinite(lower):
            found[f"{name}.lower"].append((times, amounts.clip(min=0)))
        if np.isfinite(upper):
            found[f"{name}.upper"].append((times, amounts.clip(max=0)))
    return found
