"""Programs whose constraints have dependent gradients, solved by relaxing and tightening them.

Such a program has no bounded multipliers, so IPOPT wanders, stops short or calls it infeasible.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .assembly import Nlp
from .ipopt import NEAR, Result

# On each share of its scale by which a row without an interior is broken, in the scaled objective.
_PENALTIES = (0.1, 1.0, 10.0, 1e3, 1e5)
# Such a row holds if it is off by less than this share, or by less still if that pays much.
_MET = 1e-6
# If more than so many in a row stay off by this share, the mesh is not to blame.
_STRETCH, _BROKEN = 20, 1e-3
# An implied equality may be off by the mesh's error, up to this share. It must pass the check.
_BAND = 5e-4
# While it is not known which equalities are implied, all may be off by this much.
_WIDE = 1e-2
# Equalities are dependent if the decisions move some combination of them by less than this.
DEPENDENT = 1e-3
# A start that converges within so many iterations met no dependence that matters.
_QUICK = 50


class Relaxation:
    """Solves a program by calls of `solve(program, options, functions)`.

    Equalities count as implied if the decisions move them by less than the `threshold`.
    """

    def __init__(
        self,
        nlp: Nlp,
        options: Mapping[str, Any],
        solve: Callable[..., Result],
        threshold: float = DEPENDENT,
    ) -> None:
        self.nlp, self.options, self._solve, self.threshold = nlp, options, solve, threshold
        self.results: list[Result] = []
        self._pinched = np.empty(0, dtype=int)

    @cached_property
    def functions(self) -> dict[str, ca.Function]:
        """The program's, which do not depend on its bounds."""
        return self.nlp.functions()

    def solve(self, equalities: np.ndarray, pinched: np.ndarray) -> Result:
        """The optimum, where some of the rows `equalities` may be implied by all the others.

        The rows `pinched` leave no interior, as complementarity does.
        """
        self._pinched = pinched
        found = self._release(equalities) if equalities.size else self._tighten()
        iterations = sum(each.iterations for each in self.results)
        evaluations = sum(each.evaluations for each in self.results)
        return replace(found, iterations=iterations, evaluations=evaluations)

    def _release(self, rows: np.ndarray) -> Result:
        """Solve with a band around each implied equality.

        On a mesh, what the equations conserve drifts a little. Held to all the equalities, IPOPT
        would spend the controls on undoing that drift.
        """
        implied, _, distance = self._implied(rows, self.nlp.variables.start)
        exact = near = None
        if not implied.size:
            exact = self._tighten()
            quick = exact.converged and exact.iterations < _QUICK
            if quick or distance < _WIDE or exact.status in ("time_limit", "invalid_number"):
                return exact
            if not self._implied(rows, exact.decisions)[0].size:
                return exact
        if distance >= _WIDE:
            # Which of them are implied can only be told near the target.
            near = self._run(dict.fromkeys(rows.tolist(), _WIDE), _PENALTIES[0])
            if not near.converged:
                return exact or self._tighten()
            implied = self._implied(rows, near.decisions)[0]
        found = self._tighten(dict.fromkeys(implied.tolist(), _BAND), near)
        # One that leans on its band was not implied after all.
        if found.converged and self._excess(found.rows, implied) < 0.9 * _BAND:
            dependence = self._implied(rows, found.decisions)[1] if implied.size else 0.0
            return replace(found, dependence=dependence)
        return exact or self._tighten()

    def _tighten(self, bands: Mapping[int, float] = {}, near: Result | None = None) -> Result:
        """Solve with an ever higher penalty on breaking the pinched rows, until they hold.

        If the mesh is too coarse for that, the last optimum is returned. Its check will tell.
        """
        if not self._pinched.size:
            return self._run(bands, 0.0, near)
        last = None
        for penalty in _PENALTIES:
            found = self._run(bands, penalty, last or near)
            if found.status == "time_limit" or (last and not found.converged):
                break
            last = found if found.converged else None
            if last and self._excess(found.rows, self._pinched) < _MET / max(penalty / 100, 1):
                break
        if not last or found.status == "time_limit":
            return found
        held = np.flatnonzero(self._excesses(last.rows)[self._pinched] <= _BROKEN)
        longest = np.diff(held, prepend=-1, append=self._pinched.size).max() - 1
        if longest > min(_STRETCH, self._pinched.size / 2):
            return replace(last, status="infeasible", message="infeasible problem detected")
        return last

    def _run(
        self, bands: Mapping[int, float], penalty: float, near: Result | None = None
    ) -> Result:
        """Solve once, with some rows in `bands`, and with a `penalty` on the pinched ones."""
        nlp, table, options = self.nlp.copy(), self.nlp.constraints, self.options
        give = np.zeros(table.size)
        give[list(bands)] = table.scale[list(bands)] * list(bands.values())
        nlp.constraints = table._replace(lower=table.lower - give, upper=table.upper + give)
        if near:
            nlp.variables = nlp.variables._replace(start=near.decisions)
            options = NEAR | dict(options)
        if self._pinched.size:
            self.results.append(self._penalised(nlp, penalty, options))
        else:
            self.results.append(self._solve(nlp, options, self.functions))
        return self.results[-1]

    def _penalised(self, nlp: Nlp, penalty: float, options: Mapping[str, Any]) -> Result:
        """Solve with a slack on each bound of a pinched row. The result leaves the slacks out."""
        table, size, count = nlp.constraints, nlp.variables.size, len(nlp.offsets)
        side, k = np.nonzero(np.isfinite([table.lower[self._pinched], table.upper[self._pinched]]))
        rows = self._pinched[k]
        slacks = nlp.quantities(np.zeros(len(rows)))
        nlp.link(slacks, nlp.decisions(0.0, np.inf, np.full(len(rows), 1e-2), 1.0))
        weights = (1 - 2 * side) * table.scale[rows]
        nlp.add_linear(rows, slacks, weights)
        nlp.add_linear(0, slacks, penalty * table.scale[0])
        found = self._solve(nlp, options)
        values, used = found.rows.copy(), found.decisions[size:]
        np.subtract.at(values, rows, weights * used)
        values[0] -= penalty * table.scale[0] * used.sum()
        return replace(
            found,
            rows=values,
            decisions=found.decisions[:size],
            bound_multipliers=found.bound_multipliers[:size],
            gradient=found.gradient[:count],
        )

    def _excess(self, values: np.ndarray, rows: np.ndarray) -> float:
        """How far the worst of some rows is past its bounds, as a share of its scale."""
        return float(self._excesses(values)[rows].max(initial=0.0))

    def _excesses(self, values: np.ndarray) -> np.ndarray:
        table = self.nlp.constraints
        return np.maximum(table.lower - values, values - table.upper) / table.scale

    def _implied(self, rows: np.ndarray, decisions: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The `dependent_rows` among some equalities at a point, and how far all are from met."""
        variables, table = self.nlp.variables, self.nlp.constraints
        values, jacobian = self.functions["jac_g"](decisions / variables.scale, self.nlp.offsets)
        distance = self._excess(np.append(0.0, values.full()) * table.scale, rows)
        jacobian = sparse.csr_array(jacobian.sparse())[:, variables.lower < variables.upper]
        if not np.isfinite(jacobian.data).all():
            return rows[:0], 0.0, distance
        equal = np.flatnonzero(table.lower == table.upper)
        others = np.setdiff1d(equal, np.append(rows, self._pinched))
        own = jacobian[rows - 1].toarray()
        implied, dependence = dependent_rows(own, jacobian[others - 1], self.threshold)
        return rows[implied], dependence, distance


def dependent_rows(
    rows: np.ndarray, others: sparse.csr_array, threshold: float = DEPENDENT
) -> tuple[np.ndarray, float]:
    """Which `rows` to leave out, so that the rest and the `others` are independent.

    Also the largest singular value that was taken for zero.
    """
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    projected = _project(rows / np.where(lengths > 0, lengths, 1.0), others)
    values, combinations = np.linalg.svd(projected, full_matrices=False)[1:]
    # A change that is spread over all nodes has a length that grows with the root of their number.
    values *= np.sqrt(rows.shape[1])
    null = combinations[values < threshold]
    if not null.size:
        return np.empty(0, dtype=int), 0.0
    return linalg.qr(null, pivoting=True)[2][: len(null)], float(values[-len(null)])


def _project(rows: np.ndarray, others: sparse.csr_array) -> np.ndarray:
    """The part of each row, as a column, that lies in the null space of the `others`.

    Unlike sensitivities by elimination, this stays accurate where a plant is unstable.
    """
    count, columns = others.shape[0], sparse.csc_array(others)
    # A column such as a free horizon's would fill the factors, so each gives a direction apart.
    dense = np.diff(columns.indptr) > 10 * np.sqrt(count)
    thin, size = columns[:, ~dense], int(np.sum(~dense))
    blocks = [[sparse.eye_array(size), thin.T], [thin, -1e-14 * sparse.eye_array(count)]]
    given = linalg.block_diag(rows[:, ~dense].T, -columns[:, dense].toarray())
    found = splu(sparse.block_array(blocks, format="csc")).solve(given)[:size]
    directions = np.linalg.qr(np.vstack([found[:, len(rows) :], np.eye(dense.sum())]))[0]
    along = directions.T @ np.vstack([rows[:, ~dense].T, rows[:, dense].T])
    return np.vstack([found[:, : len(rows)], along])
