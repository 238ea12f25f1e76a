import numpy as np
import pytest
from scipy import linalg, sparse

from pyomo_ocp.solvers.nlp.relaxation import dependent_rows


@pytest.mark.parametrize("dense", [0, 2])
def test_a_row_that_the_others_imply_is_found(dense):
    rng, count, size = np.random.default_rng(0), 300, 310
    others = np.eye(count, size) - 0.9 * np.eye(count, size, 1)
    others[:, size - dense :] = rng.normal(size=(count, dense))
    free = linalg.null_space(others)
    rows = rng.normal(size=(3, size))
    assert not dependent_rows(rows, sparse.csr_array(others))[0].size
    rows[2] = 0.1 * rows[0] + rng.normal(size=count) @ others
    (found,), _ = dependent_rows(rows, sparse.csr_array(others))
    assert np.linalg.matrix_rank(np.delete(rows, found, axis=0) @ free) == 2
    # This row moves only along the last column.
    assert not dependent_rows(np.eye(size)[-1:], sparse.csr_array(others))[0].size
