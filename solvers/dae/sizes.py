"""The typical sizes of variables and expressions. No decision may depend on the user's units."""

import casadi as ca
import numpy as np
from scipy import sparse

from ..functions import Evaluator, column, finite
from .dynamics import Dynamics

_SAMPLES = 31


class AbsoluteJacobian:
    """How strongly expressions depend on each entry of the point."""

    def __init__(self, point: ca.SX, expressions: ca.SX) -> None:
        jacobian = ca.jacobian(expressions, point)
        self._shape, self._where = jacobian.shape, jacobian.sparsity().get_triplet()
        self._evaluate = Evaluator(point, column(jacobian.nonzeros()))

    def __call__(self, points: np.ndarray) -> sparse.csr_array:
        """The absolute Jacobian; its median over time, which a singular instant cannot sway."""
        step = max(1, len(points) // _SAMPLES)
        values = finite(np.abs(self._evaluate(points[::step])))
        return sparse.csr_array((np.median(values, axis=0), self._where), shape=self._shape)


class Sizes:
    """Finds the size of each entry of the point from a trajectory of the process."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.equations = AbsoluteJacobian(dynamics.point, column([dynamics.ode, dynamics.algebra]))
        padding = [0.0] * (len(dynamics.states) + 1)
        self._nominal = np.array([v.nominal or 0.0 for v in dynamics.variables] + padding)
        ranges = [np.abs(variable.free or variable.bounds) for variable in dynamics.variables]
        self._widest = np.array([r[np.isfinite(r)].max(initial=0) for r in ranges] + padding)

    def __call__(
        self, points: np.ndarray, end: float, known: np.ndarray | None = None
    ) -> np.ndarray:
        """The largest value of each entry. One that stays zero takes its size from elsewhere."""
        dynamics, unknowns = self.dynamics, slice(0, self.dynamics.z.stop)
        seen = np.abs(finite(points)).max(axis=0)
        seen[dynamics.t], seen[dynamics.reduced.zero] = end, 0.0
        if known is None:
            # Before any solution, the user's word counts for more than the guess.
            sizes = _first_given(self._nominal, seen)
            sizes[dynamics.z.stop :] = _first_given(sizes, self._widest, 1.0)[dynamics.z.stop :]
        else:
            sizes = _first_given(seen, known)
        delays = seen[dynamics.d]
        sizes[dynamics.d] = np.maximum(delays, sizes[dynamics.sources])
        jacobian = self.equations(points)
        for _ in range(4):  # each pass reaches one more link of a chain
            reach, found = self._reach(jacobian, sizes, end), sizes[unknowns].copy()
            # A variable this far below the terms that make it is their rounding error.
            seen = found > (1e-3 * reach if known is None else 0)
            sizes[unknowns] = np.where(seen, np.maximum(found, 1e-5 * reach), reach)
            sizes[dynamics.d] = np.maximum(delays, sizes[dynamics.sources])
            if np.array_equal(sizes[unknowns], found) and found.all():
                break
        sizes = _first_given(sizes, self._widest, 1.0)
        sizes[dynamics.d] = np.maximum(delays, sizes[dynamics.sources])
        sizes[dynamics.x0] = sizes[dynamics.x]
        return sizes

    def _reach(self, jacobian: sparse.csr_array, sizes: np.ndarray, end: float) -> np.ndarray:
        """How far each x and z would move if the other variables moved by their sizes."""
        count = len(self.dynamics.states)
        total, own = jacobian @ sizes, jacobian.diagonal()[:count]
        damping = np.maximum(own + self._damping_by_algebraics(jacobian), 1 / end)
        states = (total[:count] - own * sizes[:count]) / damping
        entries = jacobian[count:, self.dynamics.z].tocoo()
        others = total[count + entries.row] - entries.data * sizes[count + entries.col]
        counts = (entries.data > 0) & (others > 0)
        algebraics = np.full(entries.shape[1], np.inf)
        np.minimum.at(algebraics, entries.col[counts], others[counts] / entries.data[counts])
        return np.nan_to_num(np.concatenate([states, algebraics]), posinf=0.0).clip(0)

    def _damping_by_algebraics(self, jacobian: sparse.csr_array) -> np.ndarray:
        """How strongly each state acts on its own rate through one algebraic equation."""
        x, z = self.dynamics.x, self.dynamics.z
        if z.start == z.stop:
            return np.zeros(x.stop)
        paired = jacobian[x.stop + self.dynamics.reduced.paired]
        diagonal = paired[:, z].diagonal()
        through = jacobian[x, z].multiply(paired[:, x].T)
        return through @ np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)


def spreads(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """How much each entry varies. Errors are measured by this, so an offset cannot hide them."""
    return np.fmax(np.ptp(points, axis=0), 1e-3 * sizes)


def _first_given(*choices: np.ndarray | float) -> np.ndarray:
    found = np.array(choices[0], dtype=float)
    for choice in choices[1:]:
        found = np.where(found > 0, found, choice)
    return found
