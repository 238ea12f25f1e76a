"""What the residuals of a least-squares fit, and their Jacobian, say about its errors."""

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

# A direction that moves the residuals this much less than the strongest is hidden in the
# error of the Jacobian itself.
_HIDDEN = 1e-6


class Spread:
    """The linearised errors of the unknowns. `groups` lists those that cannot be told apart.

    `accuracy` is that of a Jacobian which is less exact than the sensitivity equations'.
    """

    def __init__(
        self, jacobian: np.ndarray, residuals: np.ndarray, accuracy: float | None = None
    ) -> None:
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = 1.0
        left, values, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
        told = values > (accuracy or _HIDDEN) * values[0]
        self.residuals, self.freedom = residuals, len(residuals) - int(told.sum())
        self._leverage = np.sum(left[:, told] ** 2, axis=1)
        tied = np.abs(right[~told].T @ right[~told]) > 1e-4
        self.hidden = tied.diagonal()
        group_of = csgraph.connected_components(sparse.csr_array(tied))[1]
        self.groups = [np.flatnonzero(group_of == g) for g in np.unique(group_of[self.hidden])]
        # Hidden directions count as very weak ones, so that their members correlate fully.
        weak = np.maximum(values, 1e-3 * _HIDDEN * values[0] or 1.0)
        root = right.T / weak
        root[np.ix_(~self.hidden, ~told)] = 0.0
        norms = np.linalg.norm(root, axis=1)
        self.correlation = (root @ root.T / norms / norms[:, None]).clip(-1, 1)
        deviation = np.sqrt(residuals @ residuals / self.freedom)
        self.errors = np.where(self.hidden, np.inf, deviation * norms / lengths)
        # What each residual adds to each unknown's variance, and the freedom behind that variance.
        self._shares = (left @ (root / norms[:, None]).T) ** 2
        self._freedoms = np.full(len(lengths), float(self.freedom))

    def allow_for_weights(self, group_of: np.ndarray) -> None:
        """Widen the errors, as each group's weight was estimated from these same residuals.

        The variances grow by Meier's correction, and get Satterthwaite's degrees of freedom.
        """
        freedom = np.maximum(np.bincount(group_of, 1 - self._leverage), 1.0)
        shares = np.array([np.bincount(group_of, each) for each in self._shares.T])
        self.errors = self.errors * np.sqrt(1 + 4 * (shares * (1 - shares)) @ (1 / freedom))
        self._freedoms = 1 / (shares**2 @ (1 / freedom))

    def half_widths(self, level: float = 0.95) -> np.ndarray:
        """Of the confidence intervals, by Student's distribution."""
        return special.stdtrit(self._freedoms, (1 + level) / 2) * self.errors

    def noise(self, group_of: np.ndarray) -> np.ndarray:
        """The standard deviation in each group of residuals, allowing for what the fit took up."""
        freedom = np.bincount(group_of, 1 - self._leverage)
        squares = np.bincount(group_of, self.residuals**2)
        overall = squares.sum() / self.freedom
        # A group that the fit can meet exactly says nothing of its own noise.
        return np.sqrt(np.where(freedom > 1.5, squares / np.maximum(freedom, 1.5), overall))
