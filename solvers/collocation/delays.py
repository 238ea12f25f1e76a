"""Delays in a segment: at each node, the polynomials of their sources at an earlier time."""

import numpy as np

from ...formulations.mesh import Mesh
from ...timeseries import curves
from ..nlp.assembly import Nlp
from ..problem.ocp import ContinuousOcp
from ..problem.scaling import Scales
from .transcription import Transcription


def tie_delayed_states(
    nlp: Nlp,
    source: Transcription,
    mesh: Mesh,
    places: np.ndarray,
    guess: np.ndarray,
    scales: Scales,
) -> None:
    """Add a decision and an equation for each delayed state at each node where it is not given.

    Until then, its quantities in `places` hold the history that was written for it.
    `guess` has the point at each node.
    """
    dynamics, end = source.problem.dynamics, source.problem.horizon.guess
    flat = places.reshape(-1, places.shape[-1])
    for k, delay in zip(dynamics.recalled, dynamics.delayed_states, strict=True):
        origin, share = dynamics.index[delay.source], delay.delay / end
        earlier = mesh.earlier(share, held=delay.value is None and not source.parametric)
        nodes = np.flatnonzero(np.diff(earlier.indptr))
        weights, size = earlier[nodes].tocoo(), scales.sizes[origin]
        decisions = nlp.decisions(-np.inf, np.inf, guess[..., k].ravel()[nodes], size)
        nlp.link(flat[nodes, k], decisions)
        # Switches may move both the node and the element that it reads. To first order, that adds
        # the slope times the change in the time between them, which is zero once they have settled.
        slopes = guess[..., k] @ curves.slopes(mesh.nodes, mesh.nodes).T
        slopes = (slopes / np.diff(mesh.edges)[:, None]).ravel()[nodes] * source.nodes_move
        apart = slopes * (mesh.times.ravel() - earlier @ mesh.times.ravel())[nodes]
        rows = nlp.rows(-apart, -apart, size)
        nlp.add_linear(rows, flat[nodes, k], 1.0)
        nlp.add_linear(rows[weights.row], flat[weights.col, origin], -weights.data)
        nlp.add_linear(rows, flat[nodes, dynamics.t], -slopes)
        times = flat[weights.col, dynamics.t]
        nlp.add_linear(rows[weights.row], times, slopes[weights.row] * weights.data)


def link_delayed_controls(
    nlp: Nlp, problem: ContinuousOcp, mesh: Mesh, places: np.ndarray, decisions: np.ndarray
) -> None:
    """Add the controls' `decisions` to the quantities of their delays."""
    for delay in problem.delayed_controls:
        basis = mesh.basis(delay.delay / problem.horizon.guess).tocoo()
        quantities = places[..., problem.dynamics.index[delay.name]].ravel()[basis.row]
        nlp.link(quantities, decisions[basis.col, problem.control_index[delay.source]], basis.data)
