"""Sparse solutions of linear equations: thresholded least squares and the Lasso."""

import warnings
from collections.abc import Iterable

import numpy as np

from .equations import System

_DEPENDENT = 1e-9
Support = tuple[int, ...]


def independent(matrix: np.ndarray) -> np.ndarray:
    """Which columns are not combinations of those before them."""
    columns = _triangle(matrix / _sizes(matrix))
    kept = np.zeros(matrix.shape[1], dtype=bool)
    basis = np.empty((len(columns), 0))
    for k, rest in enumerate(columns.T):
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - basis @ (basis.T @ rest)
        if (size := np.linalg.norm(rest)) > _DEPENDENT:
            kept[k], basis = True, np.column_stack([basis, rest / size])
    return kept


def least_squares(system: System, kept: np.ndarray) -> np.ndarray:
    """The best coefficients that are zero outside `kept`."""
    matrix = system.matrix[:, kept]
    sizes = _sizes(matrix)
    coefficients = np.zeros(len(kept))
    coefficients[kept] = np.linalg.lstsq(matrix / sizes, system.target)[0] / sizes
    return coefficients


def thresholded(system: System, usable: np.ndarray, threshold: float) -> np.ndarray:
    """Drop the coefficients smaller than `threshold` and fit again, until none is."""
    kept = usable
    while True:
        coefficients = least_squares(system, kept)
        large = kept & (np.abs(coefficients) >= threshold)
        if large.sum() == kept.sum():
            return coefficients
        kept = large


def lasso(system: System, constant: int | None, alpha: float) -> np.ndarray:
    """Minimise half the mean squared error plus `alpha` times the 1-norm without the constant."""
    centre = np.zeros(system.matrix.shape[1]) if constant is None else system.matrix.mean(axis=0)
    level = 0.0 if constant is None else system.target.mean()
    coefficients = _path(system.matrix - centre, system.target - level, alpha)[:, -1]
    if constant is not None:
        coefficients[constant] = 0
        coefficients[constant] = (level - centre @ coefficients) / centre[constant]
    return coefficients


def significant(system: System, usable: np.ndarray, method: str) -> np.ndarray:
    """Least squares on the terms that each explain more than noise could."""
    search = _Search(system, usable)
    if method == "lasso":
        starts = [min(search.along_lasso(), key=search.score)]
    else:
        # Removing terms goes wrong among near twins, and adding them among strong stand-ins.
        starts = [min(search.by_removal(), key=search.score), ()]
    best = min(map(search.improved, starts), key=search.score)
    kept = np.zeros(len(usable), dtype=bool)
    kept[np.flatnonzero(usable)[list(best)]] = True
    return least_squares(system, kept)


class _Search:
    """Sets of terms, scored by their sum of squares and a penalty for each term."""

    def __init__(self, system: System, usable: np.ndarray) -> None:
        matrix = system.matrix[:, usable]
        rows, self.count = matrix.shape
        sides = _triangle(np.column_stack([matrix / _sizes(matrix), system.target]))
        self.matrix = sides[:, :-1]
        self.target = sides[:, -1]
        variance = self.target[-1] ** 2 / max(rows - self.count, 1)
        # The largest of n chance effects is about 2 log(n) variances.
        self.penalty = max(2 * np.log(rows * len(usable)) * variance, system.floor)

    def score(self, support: Support) -> float:
        basis = np.linalg.qr(self.matrix[:, list(support)])[0]
        errors = self.target - basis @ (basis.T @ self.target)
        return errors @ errors + self.penalty * len(support)

    def by_removal(self) -> Iterable[Support]:
        """From all terms to none, each time without the least significant one."""
        support = list(range(self.count))
        while support:
            yield tuple(support)
            inverse = np.linalg.pinv(self.matrix[:, support])
            losses = (inverse @ self.target) ** 2 / np.sum(inverse**2, axis=1)
            del support[int(losses.argmin())]
        yield ()

    def along_lasso(self) -> Iterable[Support]:
        """The sets on the path of the adaptive Lasso, which spares the terms that fit large."""
        weights = np.linalg.lstsq(self.matrix, self.target)[0]
        size = np.linalg.norm(self.target) or 1
        for coefficients in _path(self.matrix * weights / size, self.target / size, 0).T:
            yield tuple(np.flatnonzero(coefficients).tolist())

    def improved(self, support: Support) -> Support:
        """Add, remove or exchange terms for as long as that lowers the score."""
        while True:
            fewer = [tuple(k for k in support if k != out) for out in support]
            more = [self._extended(base) for base in [support, *fewer]]
            best = min([support, *fewer, *more], key=self.score)
            if best == support:
                return support
            support = best

    def _extended(self, support: Support) -> Support:
        """`support` with the one other term that explains most."""
        others = [k for k in range(self.count) if k not in support]
        if not others:
            return support
        basis = np.linalg.qr(self.matrix[:, list(support)])[0]
        new = self.matrix[:, others] - basis @ (basis.T @ self.matrix[:, others])
        errors = self.target - basis @ (basis.T @ self.target)
        gains = np.abs(errors @ new) / _sizes(new)
        return tuple(sorted([*support, others[int(gains.argmax())]]))


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """A matrix with the same sums of squares in far fewer rows."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _sizes(matrix: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(matrix, axis=0)
    return np.where(sizes > 0, sizes, 1)


def _path(matrix: np.ndarray, target: np.ndarray, alpha: float) -> np.ndarray:
    """The Lasso's coefficients down to `alpha`, by least-angle regression."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path

    # scikit-learn's tolerances are absolute, so it gets columns near 1 and a large target.
    column = np.abs(matrix).max(initial=0) or 1
    size = np.abs(target).max() / 1e6 or 1
    with warnings.catch_warnings():
        if alpha == 0:
            # The far end of the path is lost in rounding, and is never the choice.
            warnings.simplefilter("ignore", ConvergenceWarning)
        steps = 500 + 20 * matrix.shape[1]
        least = alpha / (column * size)
        path = lars_path(
            matrix / column, target / size, alpha_min=least, method="lasso", max_iter=steps
        )
    return path[2] * size / column
