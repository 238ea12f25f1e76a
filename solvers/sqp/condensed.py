"""A collocation program, linearised, as a small dense quadratic program in its free decisions.

All is in the program's scaled terms.
"""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ..collocation.parametric import NlpParameters, PrimalDual
from ..collocation.segment import Segment
from ..functions import Call
from ..nlp.quadratic import QpSolver, Quadratic, factorize
from .elimination import Eliminated, Elimination

_ONE = np.ones(1)


class Linearised(NamedTuple):
    """A program and its first derivatives at one point."""

    point: PrimalDual
    parameters: NlpParameters
    objective: float
    gradient: np.ndarray
    values: np.ndarray  # the decisions, then the rows
    jacobian: np.ndarray  # its nonzeros


class _Partition:
    """Which decisions are free and which fixed, and what has bounds."""

    def __init__(self, segment: Segment, jacobian: sparse.csr_array, bounds: np.ndarray) -> None:
        fixed, bounded = bounds[0] == bounds[1], np.isfinite(bounds).any(axis=0)
        size = jacobian.shape[1]
        unknowns, equations, _ = segment.elements()
        others = np.setdiff1d(np.arange(size), unknowns)
        free, self.fixed = others[~fixed[others]], others[fixed[others]]
        self.elimination = Elimination(segment, jacobian, np.append(free, self.fixed))
        self.free, self.bounded = len(free), unknowns[bounded[unknowns]]
        rows = np.setdiff1d(np.flatnonzero(bounded[size:]), equations)
        self.rows = _Filled(jacobian[rows]) if rows.size else None
        self.limited = np.concatenate([free, self.bounded, size + rows])


class Condensed(NamedTuple):
    """A quadratic program. A column is a free decision's change, a fixed one's, or last a one."""

    at: Linearised
    partition: _Partition
    eliminated: Eliminated
    matrices: Quadratic
    gradient: np.ndarray  # by the free decisions
    hessian: np.ndarray  # a row for each of those
    constraints: np.ndarray  # a row for each bounded unknown and each bounded row
    curved: np.ndarray  # the decisions that have any curvature
    curvature: np.ndarray  # a row of the Hessian for each of those
    exact: bool  # whether that includes the rows' curvature


class Condenser:
    """The functions of one program. A result depends on the arguments alone, and is new."""

    def __init__(self, segment: Segment, functions: Mapping[str, ca.Function]) -> None:
        self._segment, self._size = segment, segment.nlp.variables.size
        self._values, self._gradient = Call(functions["nlp"]), Call(functions["grad_f"])
        self._rows, self._hessian = Call(functions["jac_g"]), functions["hess_lag"]
        self._hessians: dict[bool, tuple[Call, np.ndarray, _Filled]] = {}
        self._jacobian = _numbered(functions["jac_g"].sparsity_out(1))
        self._entries = np.array(functions["jac_g"].sparsity_out(1).get_triplet(), dtype=int)
        self._solver, self._kinds = QpSolver(), b""

    def evaluate(self, decisions: np.ndarray, given: NlpParameters) -> tuple[float, np.ndarray]:
        """The objective, and how far each decision and row is beyond its bounds."""
        objective, rows = self._values(decisions, given.offsets)
        values, (lower, upper) = np.concatenate([decisions, rows]), given.bounds
        return float(objective[0]), np.maximum(np.maximum(lower - values, values - upper), 0)

    def linearise(self, point: PrimalDual, given: NlpParameters) -> Linearised:
        """Evaluate the program and its first derivatives."""
        objective, gradient = self._gradient(point.decisions, given.offsets)
        rows, jacobian = self._rows(point.decisions, given.offsets)
        values = np.concatenate([point.decisions, rows])
        cost = float(objective[0])
        return Linearised(point, given, cost, gradient.copy(), values, jacobian.copy())

    def error(self, at: Linearised) -> float:
        """How far a point is from meeting the conditions for an optimum."""
        multipliers, bounds = at.point.multipliers, at.parameters.bounds
        gradient = self._lagrangian_gradient(at, multipliers)
        gradient[self._partition(bounds).fixed] = 0.0
        # This is zero only within the bounds, and only if a multiplier's own bound is met.
        apart = at.values - (at.values + multipliers).clip(*bounds)
        return float(np.abs(np.concatenate([gradient, apart])).max())

    def _lagrangian_gradient(self, at: Linearised, multipliers: np.ndarray) -> np.ndarray:
        # On a small problem, SciPy's sparse product takes longer to call than to compute.
        size, (rows, columns) = self._size, self._entries
        of_rows = np.bincount(columns, at.jacobian * multipliers[size:][rows], size)
        return at.gradient + multipliers[:size] + of_rows

    def _partition(self, bounds: np.ndarray) -> _Partition:
        kinds = (bounds[0] == bounds[1]).tobytes() + np.isfinite(bounds).tobytes()
        if self._kinds != kinds:
            self._last, self._kinds = _Partition(self._segment, self._jacobian, bounds), kinds
        return self._last

    def condense(self, at: Linearised, exact: bool) -> Condensed | None:
        """The quadratic program, if it can be made.

        Unless `exact`, the rows' curvature is left out where the objective's own will do.
        """
        partition = self._partition(at.parameters.bounds)
        free = partition.free
        found = partition.elimination.solve(at.jacobian, at.values[self._size :])
        if not free or found is None:
            return None
        basis = found.basis
        rows = basis[partition.bounded]
        if partition.rows:
            rows = np.vstack([rows, partition.rows(at.jacobian) @ basis])
        for whole in (True,) if exact else (False, True):
            curved, matrix = self._curvature(at, whole)
            curvature = matrix @ (moved := basis[curved])
            hessian = moved[:, :free].T @ curvature
            if not np.isfinite(hessian.sum()):
                return None
            if qp := factorize(hessian[:, :free], rows[:, :free]):
                break
        else:
            active = np.abs(at.point.multipliers[partition.limited]) > 1e-7
            normals = np.vstack([np.eye(free), rows[:, :free]])[active]
            if not (qp := factorize(_convexified(hessian[:, :free], normals), rows[:, :free])):
                return None
        gradient = at.gradient @ basis[:, :free]
        return Condensed(
            at, partition, found, qp, gradient, hessian, rows, curved, curvature, whole
        )

    def _curvature(self, at: Linearised, exact: bool) -> tuple[np.ndarray, sparse.csr_array]:
        """The decisions that have any, and their Hessian: the objective's alone unless `exact`."""
        if exact not in self._hessians:
            function = self._hessian
            if not exact:
                given = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
                own = function(*given[:-1], 0)
                own = ca.sparsify(own) if isinstance(own, ca.SX) else own
                function = ca.Function("curvature", given, [own])
            upper = _numbered(function.sparsity_out(0))
            whole = upper + sparse.triu(upper, 1).T
            curved = np.flatnonzero(whole.sum(axis=0))
            self._hessians[exact] = Call(function), curved, _Filled(whole[curved][:, curved])
        (call, curved, matrix), (decisions, multipliers) = self._hessians[exact], at.point
        (nonzeros,) = call(decisions, at.parameters.offsets, 1.0, multipliers[self._size :])
        return curved, matrix(nonzeros)

    def step(self, qp: Condensed, bounds: np.ndarray) -> tuple[PrimalDual, float] | None:
        """The optimum within `bounds`, and the objective that the quadratic program sees there.

        Unless the program is exact, the multipliers of the eliminated equations are left at zero.
        """
        at, partition, free = qp.at, qp.partition, qp.partition.free
        given = np.concatenate([bounds[0, partition.fixed] - at.values[partition.fixed], _ONE])
        room = bounds.take(partition.limited, axis=1) - at.values[partition.limited]
        room[:, free:] -= qp.constraints[:, free:] @ given
        found = self._solver.solve(qp.matrices, qp.gradient + qp.hessian[:, free:] @ given, room)
        if found is None:
            return None
        chosen, multipliers = np.concatenate([found.x, given]), np.zeros(len(at.values))
        multipliers[partition.limited] = found.multipliers
        change, bent = qp.eliminated.basis @ chosen, qp.curvature @ chosen
        if qp.exact:
            gradient = self._lagrangian_gradient(at, multipliers)
            gradient[qp.curved] += bent
            found_rows = partition.elimination.multipliers(qp.eliminated, gradient)
            multipliers[self._size + partition.elimination.equations] = found_rows
        expected = at.objective + change @ at.gradient + change[qp.curved] @ bent / 2
        return PrimalDual(at.point.decisions + change, multipliers), expected


class _Filled:
    """A sparse matrix that takes its entries from a function's nonzeros."""

    def __init__(self, numbered: sparse.sparray) -> None:
        self._matrix = sparse.csr_array(numbered, dtype=float)
        self._from = self._matrix.data.astype(int) - 1

    def __call__(self, nonzeros: np.ndarray) -> sparse.csr_array:
        self._matrix.data = nonzeros[self._from]
        return self._matrix


def _numbered(pattern: ca.Sparsity) -> sparse.csr_array:
    """A matrix that holds the place of each of its nonzeros, counted from one."""
    places = np.arange(1, pattern.nnz() + 1), pattern.row(), pattern.colind()
    return sparse.csc_array(places, shape=pattern.shape).tocsr()


def _convexified(hessian: np.ndarray, active: np.ndarray) -> np.ndarray:
    """A positive definite matrix that differs as little as may be along the active constraints."""
    lengths = np.linalg.norm(active, axis=1, keepdims=True)
    normals, size = active / np.maximum(lengths, 1e-300), np.abs(hessian).max() or 1.0
    values, vectors = np.linalg.eigh(hessian + 10 * size * normals.T @ normals)
    return (vectors * np.maximum(np.abs(values), 1e-10 * size)) @ vectors.T
