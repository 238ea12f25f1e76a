"""Deciding which elements of a mesh to cut."""

import casadi as ca
import numpy as np

from ...formulations.collocation import MOST_ELEMENTS
from ...formulations.mesh import Mesh
from ...timeseries import curves
from ..functions import column
from ..problem.answer import cost_shares
from ..problem.check import THRESHOLD, Check, excesses, mistimed, restarted_run, state_errors
from ..problem.guess import guessed_inputs
from ..problem.ocp import ContinuousOcp, bodies
from ..problem.scaling import ChainScales, Scales
from ..simulation.past import replayed
from ..simulation.pulses import Pulses
from .chained import Iterates
from .segment import Iterate, Segment

# No element is cut below this share of the horizon.
_SHORTEST = 1e-8
# A jump within this share of the horizon is sharp enough.
_SHARP = 0.003


def choose_parts(
    coarse: Iterates, fine: Iterates, check: Check, scales: ChainScales, tolerance: float
) -> np.ndarray:
    """Into how many parts to divide each piece between the cuts of `coarse`, given its halves."""
    cuts = [mesh.cuts for mesh in coarse.meshes]
    change = abs(fine.objective - coarse.objective) / scales.objective
    inaccuracy, violation = np.hstack(list(map(_local_errors, fine, scales, cuts)))
    parts = np.ones(len(inaccuracy), dtype=int)
    if change > tolerance:
        coarse_inaccuracy = np.hstack(list(map(_local_errors, coarse, scales, cuts)))[0]
        gains = np.concatenate(list(map(_gains, coarse, fine))) / scales.objective
        parts = np.maximum(parts, _cut(gains + coarse_inaccuracy, change / tolerance))
    misfit = max(check.objective_error / min(tolerance, THRESHOLD), check.state_error / THRESHOLD)
    if not misfit < 1:
        parts = np.maximum(parts, _cut(inaccuracy, misfit))
    if check.violation >= THRESHOLD and not check.failure:
        between_nodes = np.where(violation > THRESHOLD / 2, 2, 1) + 2 * (violation > 8 * THRESHOLD)
        drift = _cut(inaccuracy, check.violation / THRESHOLD)
        parts = np.maximum(parts, between_nodes if between_nodes.max() > 1 else drift)
    return np.where(np.concatenate([np.diff(each) for each in cuts]) > 8 * _SHORTEST, parts, 1)


def around_pulses(problem: ContinuousOcp, mesh: Mesh) -> Mesh:
    """The mesh with cuts wherever something sharp in time could pass between its nodes.

    The check alone would not do: a brief chance that the controls leave unused shows no error.
    """
    dynamics = problem.dynamics
    terms = bodies(problem.costs, "integral"), bodies(problem.constraints, "path", "integral")
    varying = np.isin(
        np.arange(dynamics.t + 1), np.r_[dynamics.w.start : dynamics.d.start, dynamics.t]
    )
    expressions = column([dynamics.ode, dynamics.algebra, *terms])
    if not ca.depends_on(expressions, dynamics.point[np.flatnonzero(varying).tolist()]):
        return mesh
    pulses, scenario = Pulses(dynamics.point, expressions, varying), guessed_inputs(problem)
    while pulses:
        points = scenario.points(dynamics, mesh.cuts * scenario.end)
        cut = pulses.unresolved(points[:, ::2]) & (np.diff(mesh.cuts) > 100 * _SHORTEST)
        if not cut.any() or mesh.elements + cut.sum() > MOST_ELEMENTS / 4:
            break
        mesh = mesh.split(1 + cut)
    return mesh


def ringing(iterate: Iterate, scales: Scales) -> float:
    """How much the controls zigzag between neighbouring decisions, in shares of their ranges.

    On a singular arc or a state constraint, a jump between two knots is met in that way.
    """
    if iterate.mesh.fixed_knots is not None:
        return 0.0
    moves = _moves(iterate, scales)
    sizes = np.pad(np.abs(moves), ((0, 0), (1, 1)), mode="edge")
    turns = moves[:, 1:] * moves[:, :-1] < 0
    before, after = sizes[:, 1:-2], sizes[:, 2:-1]
    smaller = np.minimum(before, after)
    zigzags = np.minimum(smaller[:, 1:], smaller[:, :-1]) * (turns[:, 1:] & turns[:, :-1])
    # A lone spike is far steeper than the arc that it stands on.
    spikes = (smaller - 3 * np.where(before < after, sizes[:, :-3], sizes[:, 3:])) * turns
    return float(max(zigzags.max(initial=0), spikes.max(initial=0)))


def around_jumps(iterate: Iterate, scales: Scales) -> np.ndarray:
    """Parts for each piece between two cuts, so that the controls' jumps become sharp."""
    mesh, moves = iterate.mesh, np.abs(_moves(iterate, scales))
    middles = (mesh.decision_times[1:] + mesh.decision_times[:-1]) / 2
    steep = (moves > 0.05) & (moves > 5 * np.diff(mesh.decision_times))
    piece = np.searchsorted(mesh.cuts, middles[steep.any(axis=0)]) - 1
    near = np.isin(np.arange(len(mesh.cuts) - 1), piece[:, None] + np.arange(-1, 2))
    return np.where(near, np.ceil(np.diff(mesh.cuts) / _SHARP).clip(1, 8), 1).astype(int)


def add_variation(segment: Segment, damping: float) -> None:
    """A penalty of the share `damping` of the objective on moving a control across its range.

    A steady rise costs no less than a jump.
    """
    nlp, scales = segment.nlp, segment.scales
    for k, spread in enumerate(scales.spreads[segment.dynamics.u]):
        first = np.abs(np.diff(nlp.variables.start[segment.decisions[:, k]]))
        sizes = nlp.chosen(-np.inf, np.inf, first + 1e-3 * spread, spread)
        rows = nlp.rows(0, np.inf, np.full((2, len(sizes)), spread))
        nlp.add_linear(rows, sizes, 1.0)
        nlp.add_linear(rows, segment.controls[1:, k], [[1.0], [-1.0]])
        nlp.add_linear(rows, segment.controls[:-1, k], [[-1.0], [1.0]])
        nlp.add_linear(0, sizes, damping * scales.gain / spread)


def _moves(iterate: Iterate, scales: Scales) -> np.ndarray:
    """The controls' moves between decisions. The jump at a break is none: it is sharp already."""
    times = iterate.mesh.decision_times
    pairs = zip(iterate.segment.dynamics.controls, iterate.answer.decisions, strict=True)
    # The jumps of an integer control are meant.
    decisions = np.reshape([0 * times if u.values else own for u, own in pairs], (-1, len(times)))
    return (
        np.diff(decisions) * (np.diff(times) > 0) / scales.spreads[iterate.segment.dynamics.u, None]
    )


def _gains(coarse: Iterate, fine: Iterate) -> np.ndarray:
    """What the finer controls gained between each two cuts, to first order."""
    mesh, dynamics = coarse.mesh, coarse.segment.dynamics
    finer = fine.answer.run.at(mesh.edges * fine.answer.edges[-1], mesh.nodes)
    gains = np.abs(coarse.gradient * (finer - coarse.points)).sum(axis=1)
    found = np.bincount(curves.locate(mesh.cuts, mesh.edges), gains[:, dynamics.u].sum(axis=1))
    for variable, late in zip(dynamics.delays, gains[:, dynamics.d].T, strict=True):
        earlier = mesh.times[:, [0, -1]].mean(axis=1) - variable.delay / coarse.answer.edges[-1]
        earlier = earlier % 1 if variable.cyclic else earlier
        np.add.at(found, np.searchsorted(mesh.cuts[1:-1], earlier), late)
    return found


def _local_errors(iterate: Iterate, scales: Scales, cuts: np.ndarray) -> np.ndarray:
    """The largest of `_element_errors` between each two cuts."""
    found = np.zeros((len(cuts) - 1, 2))
    errors = _element_errors(iterate.segment.problem, iterate, scales).T
    np.maximum.at(found, curves.locate(cuts, iterate.mesh.edges), errors)
    return found.T


def _element_errors(problem: ContinuousOcp, iterate: Iterate, scales: Scales) -> np.ndarray:
    """For each element simulated from its own start: its relative error, and its violation."""
    answer, found = iterate.answer, np.zeros((2, iterate.mesh.elements))
    given = replayed(problem.dynamics, answer.run) if problem.delayed_states else None
    run = restarted_run(problem, answer, scales, given)
    element = curves.locate(answer.edges, run.edges)
    if run.failure:
        found[0, element[-1] if element.size else 0 :] = 1.0
        return found
    np.maximum.at(found[0], element, state_errors(problem, answer, scales, run).max(axis=(1, 2)))
    violations = (excesses(problem, run) / scales.constraints).max(axis=(1, 2), initial=0)
    np.maximum.at(found[1], element, np.where(mistimed(answer, run), 0.0, violations))
    simulated = np.bincount(element, cost_shares(problem, run, answer.samples).sum(axis=1))
    claimed = iterate.segment.element_costs(iterate.mesh, iterate.points).sum(axis=1)
    found[0] += np.abs(simulated - claimed) / scales.objective
    return np.nan_to_num(found, nan=1.0, posinf=1.0)


def _cut(errors: np.ndarray, excess: float) -> np.ndarray:
    """Parts for each element, so that the sum of `errors` falls by the factor `excess`."""
    if not errors.sum() > 0:
        return np.full(len(errors), 2)
    shares = errors / errors.sum()
    order = np.argsort(shares)
    # The smallest errors may stay, as long as they leave room for what remains of the others.
    stays = np.zeros(len(shares), dtype=bool)
    stays[order] = np.cumsum(shares[order]) < max(0.25 / excess, 0.02)
    heavy = (shares > shares[~stays].mean() / 2) & (excess > 3)
    dominant = (shares > 0.2) & (excess > 30)
    return np.select([stays, dominant, heavy], [1, 8, 4], 2)
