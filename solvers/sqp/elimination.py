"""Solving a collocation program's linearised equations for its states and algebraics.

An element's equations give its own unknowns from the given decisions and from the states at the
end of the element before. So only those ends are coupled, by a banded triangular matrix.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ..collocation.segment import Layout

# For up to this many elements, the dense routine is faster than the banded one.
_FEW = 30


class Elimination:
    """`basis` takes changes of the `given` decisions, and then a one, to changes of all decisions.

    `numbered` is the rows' Jacobian, holding the place of each of its nonzeros from one.
    """

    def __init__(self, layout: Layout, numbered: sparse.csr_array, given: np.ndarray) -> None:
        self.unknowns, self.equations, ends = layout.elements()
        (count, width), states = self.unknowns.shape, len(ends)
        self._ends, size = slice(ends.start, ends.stop), numbered.shape[1]
        # An element's columns: its unknowns, the end before it, all that is given, its residual.
        self._blocks = np.zeros((count, width, width + states + len(given) + 1))
        place, owner = np.zeros(size, dtype=int), np.full(size, count)
        place[self.unknowns], owner[self.unknowns.T] = np.arange(width), np.arange(count)
        place[given] = width + states + np.arange(len(given))
        entries = numbered[self.equations.ravel()].tocoo()
        before = owner[entries.col] < entries.row // width
        columns = place[entries.col] + before * (width - ends.start)
        self._into, self._from = entries.row * self._blocks.shape[2] + columns, entries.data - 1
        self._dense = count <= _FEW
        self._coupling = np.zeros((count * states, (count if self._dense else 2) * states))
        element, row, column = np.indices((count - 1, states, states))
        row, column = (element + 1) * states + row, element * states + column
        # It is held transposed. LAPACK's band has the diagonal first.
        self._links = column * self._coupling.shape[1] + row - (0 if self._dense else column)
        self.basis = np.zeros((size, len(given) + 1))
        self.basis[given, np.arange(len(given))] = 1.0

    def update(self, entries: np.ndarray, rows: np.ndarray) -> bool:
        """Find the basis from the Jacobian's nonzeros and the rows' values, if that is possible."""
        blocks, ends = self._blocks, self._ends
        width, states = blocks.shape[1], ends.stop - ends.start
        blocks.reshape(-1)[self._into] = entries[self._from]
        blocks[..., -1] = rows[self.equations]
        try:
            self._inverses = -np.linalg.inv(blocks[..., :width])
        except np.linalg.LinAlgError:
            return False
        solved = self._inverses @ blocks[..., width:]
        self._carry, own = solved[1:, :, :states], solved[..., states:]
        self._coupling.reshape(-1)[self._links] = -self._carry[:, ends]
        own[1:] += self._carry @ self._along(own[:, ends], "N")[:-1]
        self.basis[self.unknowns] = own
        return True

    def multipliers(self, slope: np.ndarray) -> np.ndarray:
        """Those of the `equations` that cancel a slope in the unknowns."""
        slope = slope[self.unknowns]
        pulls = np.zeros((len(slope), self._carry.shape[2], 1))
        pulls[:-1, :, 0] = (slope[1:, None] @ self._carry)[:, 0]
        slope[:, self._ends] += self._along(pulls, "T")[..., 0]
        return (slope[:, None] @ self._inverses)[:, 0]

    def _along(self, changes: np.ndarray, way: str) -> np.ndarray:
        """Carry changes of the elements' ends forward in time ("N"), or backward ("T")."""
        matrix, flat = self._coupling.T, changes.reshape(len(self._coupling), -1)
        if self._dense:
            found = blas.dtrsm(1.0, matrix, flat.T, side=1, lower=1, trans_a=way == "N", diag=1).T
        else:
            found = lapack.dtbtrs(matrix, flat, "L", way, "U")[0]
        return found.reshape(changes.shape)
