"""A program without its linear equations in one or two variables, and the way back from it.

Pyomo's NL writer does this for `ipopt_v2`, and IDAES's initialisers depend on it. Slopes and
shifts are parameters of the smaller program, so new numbers need no new functions.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..nlp.assembly import Nlp, ipopt_functions
from ..nlp.ipopt import Result
from .elimination import Elimination


class Presolve:
    """The smaller program `nlp`, in the scaled units of the whole one.

    `linear` marks the linear constraints, and `started` the variables that have a value.
    """

    def __init__(
        self, whole: Nlp, functions: dict[str, ca.Function], linear: np.ndarray, started: np.ndarray
    ) -> None:
        self._whole, self._functions = whole, functions
        self._bounds = whole.variables.scaled_bounds
        self._limits = lower, upper = whole.constraints.scaled_bounds[:, 1:]
        constants, jacobian = self._constraints(np.zeros(len(started)))
        equations = np.flatnonzero(linear & (lower == upper))
        targets = np.zeros(len(linear))
        targets[equations] = lower[equations] - constants[equations]
        self._found = found = Elimination(jacobian, targets, equations.tolist())
        # The variables that follow a kept one, in the order of a sparse matrix's entries.
        moving = np.flatnonzero(found.column >= 0)
        self._moving = moving[np.argsort(found.column[moving], kind="stable")]
        self._columns = found.column[self._moving]
        self._slopes = found.slope[self._moving]
        jacobian.data[:] = 1
        alive = jacobian @ (found.column >= 0) > 0
        alive[found.pivots + found.repeats] = False
        self._rows = np.flatnonzero(alive)
        self.pattern = (found.column.tobytes(), self._rows.tobytes())
        self.nlp = Nlp()
        self.nlp.offsets = np.concatenate([whole.offsets, self._slopes, found.shift])
        self._add_decisions(started)
        self.nlp.rows(lower[self._rows], upper[self._rows], 1.0)

    def conflicts(self, tolerance: float) -> tuple[list[int], list[int]]:
        """The variables and the constraints whose bounds the substitutions break."""
        kept = self.nlp.variables
        point = self._expand(np.clip(np.nan_to_num(kept.start), kept.lower, kept.upper))
        values, jacobian = self._constraints(point)
        settled = np.ones(len(values), dtype=bool)
        settled[self._rows] = settled[self._found.pivots] = False
        # Rounding grows with the size of a row's terms.
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        sizes = abs(jacobian) @ abs(point)
        rows = settled & _outside(values, self._limits, tolerance + 1e-12 * sizes)
        variables = _outside(point, self._bounds, tolerance * np.maximum(abs(point), 1))
        return np.flatnonzero(variables).tolist(), np.flatnonzero(rows).tolist()

    def functions(self) -> dict[str, ca.Function]:
        """Those of the whole program, taken through the substitutions."""
        count, kept, rows = len(self._found.column), len(self._found.kept), len(self._rows)
        y, p = ca.MX.sym("y", kept), ca.MX.sym("p", len(self.nlp.offsets))
        ends = np.cumsum([0, len(self._whole.offsets), len(self._slopes), count])
        c, slopes, shift = ca.vertsplit(p, ends.tolist())
        pattern = ca.Sparsity.triplet(count, kept, self._moving.tolist(), self._columns.tolist())
        chain = ca.sparsity_cast(slopes, pattern)
        picked = ca.Sparsity.triplet(rows, self._limits.shape[1], range(rows), self._rows.tolist())
        pick = ca.DM(picked, 1)
        sigma, multipliers = ca.MX.sym("sigma"), ca.MX.sym("multipliers", rows)
        w = chain @ y + shift

        def call(name: str, *more: ca.MX) -> list[ca.MX]:
            # Inlined, so that the objective alone does not pay for the constraints.
            return self._functions[name].call([w, c, *more], True, False)

        f, g = call("nlp")
        gradient = chain.T @ call("grad_f")[1]
        jacobian = pick @ call("jac_g")[1] @ chain
        (upper,) = call("hess_lag", sigma, ca.densify(pick.T @ multipliers))
        hessian = ca.triu(chain.T @ (upper + ca.triu(upper, False).T) @ chain)
        return ipopt_functions([y, p, sigma, multipliers], f, pick @ g, gradient, jacobian, hessian)

    def reduce(self, rows: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Multipliers of the whole program as those of the smaller one."""
        sizes, row_sizes = self._whole.variables.scale, self._whole.constraints.scale
        rows, bounds = rows * row_sizes / row_sizes[0], bounds * sizes / row_sizes[0]
        weighted = self._slopes * bounds[self._moving]
        return np.append(1.0, rows[1:][self._rows]), np.bincount(self._columns, weighted)

    def restore(self, result: Result) -> Result:
        """A result of the smaller program as one of the whole."""
        whole, found = self._whole, self._found
        point = self._expand(result.decisions)
        values, jacobian = self._constraints(point)
        objective, gradient = self._functions["grad_f"](point, whole.offsets)
        rows, bounds = np.zeros(len(values)), np.zeros(len(point))
        rows[self._rows] = result.row_multipliers[1:]
        # A bound's multiplier goes to the variable that brought the bound.
        owners = np.where(result.bound_multipliers < 0, *self._owners)
        bounds[owners] = result.bound_multipliers / found.slope[owners]
        if found.pivots:
            # Those of the used equations make the Lagrangian stationary in the variables that went.
            gone = np.setdiff1d(np.arange(len(point)), found.kept)
            rest = gradient.full().ravel() + jacobian[self._rows].T @ rows[self._rows] + bounds
            rows[found.pivots] = splu(jacobian[found.pivots][:, gone].T.tocsc()).solve(-rest[gone])
        sizes, row_sizes = whole.variables.scale, whole.constraints.scale
        return replace(
            result,
            decisions=np.clip(point * sizes, whole.variables.lower, whole.variables.upper),
            rows=np.append(float(objective), values) * row_sizes,
            row_multipliers=np.append(1.0, rows) * row_sizes[0] / row_sizes,
            bound_multipliers=bounds * row_sizes[0] / sizes,
        )

    def _add_decisions(self, started: np.ndarray) -> None:
        """Each kept variable with the tightest bounds and the mean start of its group."""
        moving, columns, whole = self._moving, self._columns, self._whole.variables
        table = np.vstack([self._bounds, whole.start / whole.scale])
        one, other, start = (table[:, moving] - self._found.shift[moving]) / self._slopes
        lower, upper = np.where(self._slopes > 0, [one, other], [other, one])
        first = np.searchsorted(columns, np.arange(len(self._found.kept)))
        low, high = (np.lexsort((key, columns))[first] for key in (-lower, upper))
        self._owners = moving[low], moving[high]
        lower, upper = lower[low], np.maximum(upper[high], lower[low])
        given = started[moving]
        counts = np.bincount(columns, given)
        mean = np.bincount(columns, np.where(given, start, 0)) / np.maximum(counts, 1)
        self.nlp.decisions(lower, upper, np.clip(mean, lower, upper), 1.0)

    def _expand(self, kept: np.ndarray) -> np.ndarray:
        point = self._found.shift.copy()
        point[self._moving] += self._slopes * kept[self._columns]
        return point

    def _constraints(self, point: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        values, jacobian = self._functions["jac_g"](point, self._whole.offsets)
        starts, rows = jacobian.sparsity().get_ccs()
        matrix = sparse.csc_array((jacobian.nonzeros(), rows, starts), shape=jacobian.shape)
        return values.full().ravel(), matrix.tocsr()


def _outside(values: np.ndarray, bounds: np.ndarray, slack: np.ndarray) -> np.ndarray:
    return ~((bounds[0] - slack <= values) & (values <= bounds[1] + slack))
