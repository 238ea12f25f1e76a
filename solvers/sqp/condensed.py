"""A collocation program, linearised, as a small dense quadratic program in its free decisions.

All is in the program's scaled terms.
"""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ..collocation.segment import Layout
from ..functions import Call
from ..nlp.quadratic import Quadratic
from .elimination import Elimination

_ONE = np.ones(1)


class Estimate(NamedTuple):
    """The decisions, and the multipliers of their bounds followed by those of the rows."""

    decisions: np.ndarray
    multipliers: np.ndarray


class Condensed:
    """Call `set_sides`, `linearise` and `condense`; then `step`, wherever decisions are fixed."""

    def __init__(self, layout: Layout, functions: Mapping[str, ca.Function]) -> None:
        self._layout, self._offsets = layout, layout.nlp.offsets
        self._size = layout.nlp.decision_table.shape[1]
        self._values, self._slope = Call(functions["nlp"]), Call(functions["grad_f"])
        self._rows, self._hessian = Call(functions["jac_g"]), functions["hess_lag"]
        self._curvatures: dict[bool, tuple[Call, np.ndarray, _Filled]] = {}
        self._jacobian = _numbered(functions["jac_g"].sparsity_out(1))
        self._transposed = _Filled(self._jacobian.T)
        self._quadratic, self._kinds = Quadratic(), b""

    def set_sides(self, sides: np.ndarray) -> None:
        """The lower and the upper sides of the decisions, then of the rows."""
        self._sides, fixed, finite = sides, sides[0] == sides[1], np.isfinite(sides)
        if self._kinds != (kinds := fixed.tobytes() + finite.tobytes()):
            self._kinds = kinds
            self._arrange(fixed, finite.any(axis=0))

    def _arrange(self, fixed: np.ndarray, bounded: np.ndarray) -> None:
        """Tell the free decisions from the fixed ones, and find what is limited."""
        unknowns, equations, _ = self._layout.elements()
        others = np.setdiff1d(np.arange(self._size), unknowns)
        free, self._fixed = others[~fixed[others]], others[fixed[others]]
        self._eliminated = Elimination(self._layout, self._jacobian, np.append(free, self._fixed))
        self._free, self._bounded = len(free), unknowns[bounded[unknowns]]
        rows = np.setdiff1d(np.flatnonzero(bounded[self._size :]), equations)
        self._limits = _Filled(self._jacobian[rows]) if rows.size else None
        self._limited = np.concatenate([free, self._bounded, self._size + rows])

    def evaluate(self, decisions: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective, and how far each decision and row is beyond its sides."""
        objective, rows = self._values(decisions, self._offsets)
        values, sides = np.concatenate([decisions, rows]), self._sides
        return float(objective[0]), np.maximum(np.maximum(sides[0] - values, values - sides[1]), 0)

    def linearise(self, decisions: np.ndarray) -> None:
        """Evaluate the program and its first derivatives."""
        objective, self._gradient = self._slope(decisions, self._offsets)
        rows, self._entries = self._rows(decisions, self._offsets)
        self.objective, self._at = float(objective[0]), np.concatenate([decisions, rows])

    def error(self, multipliers: np.ndarray) -> float:
        """How far the linearised point is from meeting the conditions for an optimum."""
        slope = self._lagrangian_slope(multipliers)
        slope[self._fixed] = 0.0
        # This is zero only within the sides, and only if a multiplier's own side is met.
        apart = self._at - (self._at + multipliers).clip(*self._sides)
        return float(np.abs(np.concatenate([slope, apart])).max())

    def _lagrangian_slope(self, multipliers: np.ndarray) -> np.ndarray:
        of_bounds, of_rows = multipliers[: self._size], multipliers[self._size :]
        return self._gradient + of_bounds + self._transposed(self._entries) @ of_rows

    def condense(self, multipliers: np.ndarray, exact: bool) -> bool:
        """Make the quadratic program, and say whether that worked.

        Unless `exact`, the rows' curvature is left out where the objective's own will do.
        """
        free = self._free
        if not free or not self._eliminated.update(self._entries, self._at[self._size :]):
            return False
        basis = self._eliminated.basis
        self._reach = basis[self._bounded]
        if self._limits:
            self._reach = np.vstack([self._reach, self._limits(self._entries) @ basis])
        self._pull, rows = self._gradient @ basis[:, :free], self._reach[:, :free]
        for self.exact in (True,) if exact else (False, True):
            self._curved, hessian = self._curvature(multipliers)
            self._bend = hessian @ (curved := basis[self._curved])
            self._cross = curved[:, :free].T @ self._bend
            if not np.isfinite(self._cross.sum()):
                return False
            if self._quadratic.prepare(self._cross[:, :free], rows):
                return True
        active = np.vstack([np.eye(free), rows])[np.abs(multipliers[self._limited]) > 1e-7]
        return self._quadratic.prepare(_convexified(self._cross[:, :free], active), rows)

    def _curvature(self, multipliers: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The decisions that have any, and their Hessian: the objective's alone unless `exact`."""
        if self.exact not in self._curvatures:
            function = self._hessian
            if not self.exact:
                given = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
                own = function(*given[:-1], 0)
                own = ca.sparsify(own) if isinstance(own, ca.SX) else own
                function = ca.Function("curvature", given, [own])
            upper = _numbered(function.sparsity_out(0))
            whole = upper + sparse.triu(upper, 1).T
            curved = np.flatnonzero(whole.sum(axis=0))
            self._curvatures[self.exact] = Call(function), curved, _Filled(whole[curved][:, curved])
        call, curved, matrix = self._curvatures[self.exact]
        decisions, weights = self._at[: self._size], multipliers[self._size :]
        return curved, matrix(call(decisions, self._offsets, 1.0, weights)[0])

    def step(self) -> Estimate | None:
        """The optimum of the quadratic program, with the multipliers of its own limits alone.

        `expected` is then the objective that the quadratic program sees there.
        """
        free, limited, fixed = self._free, self._limited, self._fixed
        given = np.concatenate([self._sides[0, fixed] - self._at[fixed], _ONE])
        room = self._sides.take(limited, axis=1) - self._at[limited]
        room[:, free:] -= self._reach[:, free:] @ given
        found = self._quadratic.solve(self._pull + self._cross[:, free:] @ given, room)
        if found is None:
            return None
        chosen, multipliers = np.concatenate([found.x, given]), np.zeros(len(self._at))
        multipliers[limited] = found.multipliers
        change, self._bent = self._eliminated.basis @ chosen, self._bend @ chosen
        bending = change[self._curved] @ self._bent / 2
        self.expected = self.objective + change @ self._gradient + bending
        return Estimate(self._at[: self._size] + change, multipliers)

    def complete(self, multipliers: np.ndarray) -> None:
        """Fill in the multipliers of the eliminated equations, after a `step`."""
        slope = self._lagrangian_slope(multipliers)
        slope[self._curved] += self._bent
        multipliers[self._size + self._eliminated.equations] = self._eliminated.multipliers(slope)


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
    """A positive definite matrix that differs as little as may be along the active limits."""
    lengths = np.linalg.norm(active, axis=1, keepdims=True)
    normals, size = active / np.maximum(lengths, 1e-300), np.abs(hessian).max() or 1.0
    values, vectors = np.linalg.eigh(hessian + 10 * size * normals.T @ normals)
    return (vectors * np.maximum(np.abs(values), 1e-10 * size)) @ vectors.T
