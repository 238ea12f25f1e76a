"""Solving a collocation program's linearised equations for its states and algebraics.

An element's equations give its own unknowns from the given decisions and from the states at the
end of the element before. So only those ends are coupled, and condensing solves for them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..collocation.segment import Segment
from .condensing import condense


class Eliminated(NamedTuple):
    """`basis` takes changes of the given decisions, and then a one, to changes of all decisions."""

    basis: np.ndarray
    inverses: np.ndarray  # for each element, minus that of its equations' Jacobian by its unknowns
    carry: np.ndarray  # from the end of each element to the unknowns of the next


class Elimination:
    """Solves for all but the `given` decisions.

    `numbered` is the rows' Jacobian, holding the place of each of its nonzeros from one.
    """

    def __init__(self, segment: Segment, numbered: sparse.csr_array, given: np.ndarray) -> None:
        self.unknowns, self.equations, ends = segment.elements()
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
        self._basis = np.zeros((size, len(given) + 1))
        self._basis[given, np.arange(len(given))] = 1.0

    def solve(self, entries: np.ndarray, rows: np.ndarray) -> Eliminated | None:
        """From the Jacobian's nonzeros and the rows' values, unless the equations are singular."""
        blocks, ends = self._blocks, self._ends
        width, states = blocks.shape[1], ends.stop - ends.start
        blocks.reshape(-1)[self._into] = entries[self._from]
        blocks[..., -1] = rows[self.equations]
        try:
            inverses = -np.linalg.inv(blocks[..., :width])
        except np.linalg.LinAlgError:
            return None
        solved, basis = inverses @ blocks[..., width:], self._basis.copy()
        carry, own = solved[1:, :, :states], solved[..., states:]
        own[1:] += carry @ condense(carry[:, ends], own[:, ends])[:-1]
        basis[self.unknowns] = own
        return Eliminated(basis, inverses, carry)

    def multipliers(self, found: Eliminated, gradient: np.ndarray) -> np.ndarray:
        """Those of the `equations` that cancel a gradient in the unknowns."""
        gradient, ends = gradient[self.unknowns], self._ends
        pulls = np.zeros((len(gradient), found.carry.shape[2], 1))
        pulls[:-1, :, 0] = (gradient[1:, None] @ found.carry)[:, 0]
        gradient[:, ends] += condense(found.carry[:, ends], pulls, adjoint=True)[..., 0]
        return (gradient[:, None] @ found.inverses)[:, 0]
