"""The collocated problem near a reference, as a mixed-integer linear program.

It is exact if the problem is linear. What one value of an integer control does at the reference
is exact in any case, and a convex objective keeps its curvature as tangents.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...formulations.mesh import Mesh
from ...timeseries import curves
from ..collocation.chained import links_of, segments_of
from ..collocation.links import assemble
from ..collocation.transcription import Transcription
from ..functions import Call, finite
from ..problem.scaling import ChainScales
from .layout import Layout
from .milp import Milp
from .uses import free_times, linear

# Where the tangents touch, in shares of the decisions' sizes.
_TOUCHES = np.outer([-1, 1], [0.02, 0.06, 0.15, 0.35, 0.8, 2.0]).ravel()
# The curvature within a larger group of decisions is taken to be only that along each.
_LARGEST_GROUP = 60
_NOISE = 1e-10


class Linearised:
    """The model at the runs of a `layout`, on `meshes` that are cut at its intervals.

    Everything is scaled as for IPOPT. `sources` lack the moves of the integer controls.
    """

    def __init__(
        self,
        layout: Layout,
        sources: Sequence[Transcription],
        meshes: Sequence[Mesh],
        scales: ChainScales,
    ) -> None:
        self.layout, self.exact = layout, linear(layout.chain)
        own = [self._mesh(k, mesh) for k, mesh in enumerate(meshes)]
        self.segments = segments_of(sources, own, layout.runs, scales)
        self.nlp = nlp = assemble(self.segments, links_of(self.segments), scales.gain)
        functions = nlp.functions()
        self.start = finite(nlp.variables.start / nlp.variables.scale)
        given = self.start, nlp.offsets
        self._evaluate = Call(functions["nlp"])
        self.values = np.concatenate(self._evaluate(*given))
        parts = functions["grad_f"](*given)[1].T, functions["jac_g"](*given)[1]
        self.jacobian = sparse.csc_array(sparse.vstack([each.sparse() for each in parts]))
        upper = functions["hess_lag"](*given, 1.0, np.zeros(len(self.values) - 1)).sparse()
        for matrix in (self.jacobian, upper):
            matrix.data = finite(matrix.data)
        self.roots = _convex_roots(sparse.csr_array(upper + sparse.triu(upper, 1).T))
        self.secants = [] if self.exact else list(self._secants())

    def _mesh(self, k: int, mesh: Mesh) -> Mesh:
        if not free_times(self.layout.chain.phases[k]):
            return mesh
        knots = self.layout.edges[k] / self.layout.edges[k][-1]
        cuts = np.union1d(knots, mesh.cuts[curves.distance(mesh.cuts, knots) > 1e-6])
        cuts = knots if len(knots) > len(mesh.cuts) and mesh.fixed_knots is None else cuts
        return replace(
            mesh, cuts=cuts, fixed_knots=knots, controls="constant", sample_times=mesh.knots
        )

    def _decisions(self) -> Iterator[tuple[int, int, int]]:
        """For each value of an integer control: its interval, its column, and its decision."""
        for k, j, control in self.layout.controls():
            segment = self.segments[k]
            own = segment.decisions[:, segment.problem.control_index[control.name]]
            yield from ((n, j, d) for n, d in enumerate(own.tolist(), self.layout.offsets[k]))

    def _secants(self) -> Iterator[tuple[tuple[int, int, int], np.ndarray, np.ndarray]]:
        """What each value does beyond the model: its column, interval and number, rows, amounts."""
        grid, curvatures = self.layout.grid, (self.roots**2).sum(axis=0)
        for n, j, decision in self._decisions():
            slopes = self.jacobian[:, [decision]].toarray().ravel()
            for number in np.flatnonzero(grid.masks[j][n]).tolist():
                moved = self.start.copy()
                moved[decision] = grid.values[j][number] / self.nlp.variables.scale[decision]
                step = moved[decision] - self.start[decision]
                rest = np.concatenate(self._evaluate(moved)) - self.values - slopes * step
                rest[0] -= curvatures[decision] * step**2 / 2
                rows = np.flatnonzero(~(np.abs(rest) < _NOISE))
                yield (j, n, number), rows, rest[rows]

    def program(self, without: Collection[str] = (), costs: bool = True) -> Milp | None:
        """The program, `without` the limits that have these names. None if the model is NaN."""
        if not np.isfinite(self.values).all():
            return None
        nlp, grid = self.nlp, self.layout.grid
        rules = [
            r if costs else replace(r, weight=0.0) for r in grid.rules if r.name not in without
        ]
        milp = Milp(replace(grid, rules=rules), nlp.constraints.scale[0])
        bounds, sides = self._bounds(without, costs and not self.exact)
        lower, upper = bounds - self.start
        steps = milp.variables(lower, upper, costs * self.jacobian[[0]].toarray()[0])
        rows, entries = milp.rows(*(sides - self.values)[:, 1:]), self.jacobian[1:].tocoo()
        milp.add(rows[entries.row], steps[entries.col], entries.data)
        for n, j, decision in self._decisions():
            row = milp.rows(self.start[decision], self.start[decision])
            milp.add(
                row, milp.chosen[j][n], np.divide(grid.values[j], nlp.variables.scale[decision])
            )
            milp.add(row, steps[decision], -1.0)
        for (j, n, number), own, amounts in self.secants:
            chosen = milp.chosen[j][n, number]
            milp.upper[chosen] = np.isfinite(amounts).all()
            milp.costs[chosen] += costs * finite(amounts[own == 0]).sum()
            milp.add(rows[own[own > 0] - 1], chosen, finite(amounts[own > 0]))
        # With the constant, the gap is relative to the objective.
        milp.variables(1.0, 1.0, costs * self.values[0])
        if costs and self.roots.shape[0]:
            roots, sizes = self.roots.tocoo(), np.sqrt((self.roots**2).sum(axis=1))
            along = milp.variables(np.full(len(sizes), -math.inf), math.inf)
            rows = milp.rows(np.zeros(len(sizes)), 0.0)
            milp.add(rows, along, -1.0)
            milp.add(rows[roots.row], steps[roots.col], roots.data / sizes[roots.row])
            slopes = np.outer(sizes**2, _TOUCHES)
            milp.above(along, slopes, -slopes * _TOUCHES / 2)
        return milp

    def _bounds(self, without: Collection[str], trusted: bool) -> tuple[np.ndarray, np.ndarray]:
        """Those of the decisions and of the rows. A model may be `trusted` only so far."""
        bounds, sides = self.nlp.variables.scaled_bounds, self.nlp.constraints.scaled_bounds
        for each in (bound for segment in self.segments for bound in segment.bounds):
            if each.of_rows and each.of.name in without:
                sides[:, each.places.ravel()] = [[-math.inf], [math.inf]]
            elif each.of_rows:
                continue
            elif f"bounds of {each.of.name}" in without:
                bounds[:, each.places.ravel()] = [[-math.inf], [math.inf]]
            elif each.of.role in ("control", "constant") and trusted:
                reach, at = 0.5 if each.of.name == "horizon" else 3.0, each.places.ravel()
                if not each.of.values:
                    bounds[:, at] = (self.start[at] + [[-reach], [reach]]).clip(*bounds[:, at])
        return bounds, sides


def _convex_roots(hessian: sparse.csr_array) -> sparse.csr_array:
    """A matrix R for which R'R is the Hessian without its negative curvature."""
    hessian.eliminate_zeros()
    groups = csgraph.connected_components(hessian, directed=False)[1]
    used, parts = np.flatnonzero(np.diff(hessian.indptr)), []
    least = 1e-6 * np.abs(hessian.data).max(initial=0)
    for group in np.unique(groups[used]):
        members = np.flatnonzero(groups == group)
        block = hessian[members][:, members]
        if len(members) > _LARGEST_GROUP:
            roots = sparse.diags_array(np.sqrt(block.diagonal().clip(0))).tocsr()
            roots = roots[block.diagonal() > least].tocoo()
        else:
            values, vectors = np.linalg.eigh(block.toarray())
            roots = sparse.coo_array((vectors * np.sqrt(values.clip(0))).T[values > least])
        shape = roots.shape[0], hessian.shape[0]
        parts.append(sparse.csr_array((roots.data, (roots.row, members[roots.col])), shape=shape))
    return sparse.csr_array(sparse.vstack(parts) if parts else (0, hessian.shape[0]))
