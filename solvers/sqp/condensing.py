"""Condensing: the states of x[k] = A[k] x[k-1] + c[k] as sums of the c before them.

The recursion is a banded triangular system, so LAPACK does it for all columns of c at once.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

# For up to this many stages, the dense routine is faster than the banded one.
_FEW = 30


def condense(transitions: np.ndarray, terms: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """Each x[k], from the matrices A[1:] and c, with x[0] = c[0].

    The `adjoint` recursion runs backward: x[k] = A[k+1]' x[k+1] + c[k].
    """
    count, states = terms.shape[:2]
    matrix = np.zeros((count * states, (count if count <= _FEW else 2) * states))
    matrix.reshape(-1)[_places(count, states)] = -transitions
    flat = terms.reshape(len(matrix), -1)
    if count <= _FEW:
        found = blas.dtrsm(1.0, matrix.T, flat.T, side=1, lower=1, trans_a=not adjoint, diag=1).T
    else:
        found = lapack.dtbtrs(matrix.T, flat, "L", "T" if adjoint else "N", "U")[0]
    return found.reshape(terms.shape)


@lru_cache
def _places(count: int, states: int) -> np.ndarray:
    """Where the transitions stand in the transposed matrix. A band has the diagonal first."""
    stage, row, column = np.indices((count - 1, states, states))
    row, column = (stage + 1) * states + row, stage * states + column
    return row + column * (count * states if count <= _FEW else 2 * states - 1)
