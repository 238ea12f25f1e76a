"""The dynamics without the algebraics that can be written as formulas.

Most of a flowsheet's can, so that its DAE is integrated as a small one or as an ODE.
"""

from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..functions import Evaluator, column, has_kinks

# The formulas of a loop make the Jacobian dense, which beyond this size costs more than it saves.
_LARGEST_LOOP = 100


class Reduced:
    """Of the algebraics at `z` in `point`, those at `kept` remain, with the equations `algebra`.

    `zero` are the entries of the point that are zero by their formula.
    """

    def __init__(self, point: ca.SX, z: slice, algebra: ca.SX, paired: np.ndarray) -> None:
        """`paired` gives each algebraic an equation of its own."""
        self.z, self.paired, unknowns = z, paired, point[z, :]
        residuals = algebra[paired.tolist(), :]
        formulas = _formulas(unknowns, residuals)
        self._symbols = [unknowns[k] for k in formulas]
        self._values = list(formulas.values())
        if formulas:
            self._values = ca.substitute_inplace(self._symbols, self._values, [], False)[0]
        rest = [k for k in range(unknowns.numel()) if k not in formulas]
        self.kept = [z.start + k for k in rest]
        self.carried = [*range(z.start), *self.kept]  # what an integrator follows
        solved = zip(formulas, self._values, strict=True)
        self.zero = [z.start + k for k, value in solved if value.is_zero()]
        self.rows = paired[rest].tolist()  # the equations that remain
        self.algebra = self(residuals[rest, :])
        self._evaluate = Evaluator(point, self(unknowns))

    def __call__(self, expressions: ca.SX) -> ca.SX:
        """Expressions without the algebraics that have formulas."""
        return ca.substitute(expressions, column(self._symbols), column(self._values))

    def fill(self, points: np.ndarray) -> None:
        """Give the algebraics that have formulas their values."""
        if self._symbols:
            points[..., self.z] = self._evaluate(points)


def _formulas(unknowns: ca.SX, residuals: ca.SX) -> dict[int, ca.SX]:
    """Each unknown that its equations give linearly, after those that it uses."""
    count = unknowns.numel()
    rows, columns = ca.jacobian_sparsity(residuals, unknowns).get_triplet()
    uses = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(count, count))
    number, loop_of = csgraph.connected_components(uses, connection="strong")
    needs: dict[int, set[int]] = {loop: set() for loop in range(number)}
    for user, used in zip(loop_of[rows].tolist(), loop_of[columns].tolist(), strict=True):
        needs[user] |= {used} - {user}
    found: dict[int, ca.SX] = {}
    for loop in TopologicalSorter(needs).static_order():
        members = np.flatnonzero(loop_of == loop).tolist()
        values = solve_linear(unknowns[members], residuals[members])
        if values is not None:
            found |= zip(members, ca.vertsplit(values), strict=True)
    return found


def solve_linear(unknowns: ca.SX, residuals: ca.SX) -> ca.SX | None:
    """One unknown with any slope, or several with a constant matrix, such as a mass matrix."""
    count = unknowns.numel()
    if count > _LARGEST_LOOP or has_kinks(column(ca.symvar(residuals)), residuals):
        return None
    jacobian = ca.jacobian(residuals, unknowns)
    if ca.depends_on(jacobian, unknowns) or (count > 1 and ca.symvar(jacobian)):
        return None
    rest = -ca.substitute(residuals, unknowns, ca.SX.zeros(count))
    if count == 1:  # the slope is not zero, or the DAE's index would be above one
        return rest / jacobian
    matrix = ca.evalf(jacobian).full()
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < count:
        return None
    order, *triangles = linalg.lu(matrix, p_indices=True)
    rest = rest[np.argsort(order).tolist()]
    for triangle in triangles:
        rest = ca.solve(ca.SX(ca.sparsify(triangle)), rest)
    return ca.densify(rest)
