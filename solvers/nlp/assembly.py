"""Nonlinear programs made of a few small functions, each applied in many places.

Only the small functions are differentiated symbolically. Their derivatives are evaluated at
every place and summed by constant sparse matrices, so building takes linear time.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

# With more entries in a Hessian's row, looking for symmetry and for common subexpressions takes
# far longer than it saves.
_DENSE = 50


class Kernel:
    """A small function with its exact first and second derivatives.

    `varying` marks the entries of `inputs` that can depend on the decisions.
    """

    def __init__(self, inputs: ca.SX, outputs: ca.SX, varying: np.ndarray) -> None:
        outputs = ca.densify(ca.cse(outputs))
        self.used = np.flatnonzero(_appears(outputs, inputs))
        self.varying = self.used[varying[self.used]]
        given, free = inputs[self.used.tolist(), :], inputs[self.varying.tolist(), :]
        weights = ca.SX.sym("weights", outputs.numel())
        jacobian = ca.jacobian(outputs, free)
        hessian, dense = _hessian(ca.dot(weights, outputs), free)
        self.value = ca.Function("value", [given], [outputs])
        self.jacobian = ca.Function("jacobian", [given], [jacobian], {"cse": True})
        self.hessian = ca.Function("hessian", [given, weights], [hessian], {"cse": not dense})


class Table(NamedTuple):
    """The bounds, the scale and the start of each decision or row."""

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    start: np.ndarray

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.scale)

    @property
    def scaled_bounds(self) -> np.ndarray:
        """A row of lower bounds and one of upper bounds, divided by the scales."""
        return np.array([self.lower, self.upper]) / self.scale

    def extended(self, *columns: ArrayLike) -> tuple["Table", np.ndarray]:
        """The table with more entries, and their indices in the shape that these broadcast to."""
        new = np.broadcast_arrays(*columns)
        return Table(*map(np.append, self, new)), _numbered(self.size, new[0])


class Nlp:
    """Decisions w, quantities v = B w + c, and rows that sum kernels and multiples of v.

    `variables` describes the decisions and `constraints` the rows, of which the first is the
    objective. Everything is given in the user's units; scales are applied here.
    """

    def __init__(self) -> None:
        self.variables = Table(*np.empty((4, 0)))
        self.constraints = Table(*np.array([[-np.inf], [np.inf], [1.0], [0.0]]))
        self.offsets = np.empty(0)
        self.named: dict[str, np.ndarray] = {}  # rows that several parts add to
        self._gather: list[tuple] = []
        self._linear: list[tuple] = []
        self._uses: list[tuple[Kernel, np.ndarray, tuple]] = []  # with their places and entries

    def decisions(
        self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike, scale: ArrayLike
    ) -> np.ndarray:
        """Add decisions. Returns their indices, in the shape that the arguments broadcast to."""
        self.variables, index = self.variables.extended(lower, upper, scale, start)
        return index

    def rows(self, lower: ArrayLike, upper: ArrayLike, scale: ArrayLike) -> np.ndarray:
        """Add constraints. Returns their indices, in the shape that the arguments broadcast to."""
        self.constraints, index = self.constraints.extended(lower, upper, scale, 0.0)
        return index

    def quantities(self, offsets: np.ndarray) -> np.ndarray:
        """Add quantities with these constant parts. Returns their indices, in the same shape."""
        first, self.offsets = len(self.offsets), np.append(self.offsets, offsets)
        return _numbered(first, offsets)

    def chosen(
        self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike, scale: ArrayLike
    ) -> np.ndarray:
        """Add quantities that are decisions themselves. Returns the quantities' indices."""
        decisions = self.decisions(lower, upper, start, scale)
        quantities = self.quantities(np.zeros(decisions.shape))
        self.link(quantities, decisions)
        return quantities

    def link(self, quantities: ArrayLike, decisions: ArrayLike, weights: ArrayLike = 1.0) -> None:
        """Add multiples of decisions to quantities."""
        self._gather.append(_entries(quantities, decisions, weights))

    def add_linear(self, rows: ArrayLike, quantities: ArrayLike, weights: ArrayLike) -> None:
        """Add multiples of quantities to rows."""
        self._linear.append(_entries(rows, quantities, weights))

    def add(self, kernel: Kernel, places: np.ndarray, rows: ArrayLike, weights: ArrayLike) -> None:
        """Add a kernel's outputs at the quantities `places[i]`, weighted, to `rows[i]`."""
        outputs = _numbered(0, np.empty((len(places), kernel.value.numel_out(0))))
        if outputs.size:
            self.scatter(kernel, places, (rows, outputs, weights))

    def scatter(
        self, kernel: Kernel, places: np.ndarray, entries: tuple[ArrayLike, ArrayLike, ArrayLike]
    ) -> None:
        """Like `add`, by rows, outputs and weights. Outputs are counted on from place to place."""
        self._uses.append((kernel, places, _entries(*entries)))

    @property
    def kernels(self) -> set[Kernel]:
        """Those in use."""
        return {kernel for kernel, _, _ in self._uses}

    def copy(self) -> "Nlp":
        """A program that can be added to without changing this one."""
        other = copy(self)
        other._gather, other._linear, other._uses = self._gather[:], self._linear[:], self._uses[:]
        return other

    def with_parameter(self, change: Callable[[Kernel], Kernel | None]) -> "Nlp":
        """A program with one more constant quantity, and with `change(kernel)` if there is one.

        That takes the inputs which the kernel uses, and then the new quantity.
        """
        other = copy(self)
        other._uses, parameter = [], other.quantities(np.zeros(1))
        for kernel, places, entries in self._uses:
            if changed := change(kernel):
                places = np.column_stack([places[:, kernel.used], parameter.repeat(len(places))])
            other._uses.append((changed or kernel, places, entries))
        return other

    def gather(self) -> sparse.csr_array:
        """The matrix B."""
        return _matrix(self._gather, (len(self.offsets), self.variables.size))

    def values(self, decisions: np.ndarray, quantities: np.ndarray) -> np.ndarray:
        """Those of some quantities, under these decisions."""
        return (self.gather() @ decisions + self.offsets)[quantities]

    def functions(self) -> dict[str, ca.Function]:
        """The scaled problem and its derivatives, as IPOPT wants them. The parameter is c."""
        count, gather = self.constraints.size, self.gather()
        gather.data *= self.variables.scale[gather.indices]
        w, c = ca.MX.sym("w", gather.shape[1]), ca.MX.sym("c", gather.shape[0])
        sigma, multipliers = ca.MX.sym("sigma"), ca.MX.sym("multipliers", count - 1)
        v = ca.mtimes(_constant(gather), w) + c
        uses = [_Use(kernel, places, v) for kernel, places, _ in self._uses]
        ends = np.cumsum([0, *(use.outputs for use in uses)])
        entries = [
            (r, at + ends[k], weights) for k, (*_, (r, at, weights)) in enumerate(self._uses)
        ]
        scatter = self._scaled(entries, ends[-1])
        linear = self._scaled(self._linear, len(self.offsets))
        # The objective is evaluated apart from the constraints, so neither pays for the other.
        (f, gradient), (g, jacobian) = (
            _rows(linear[rows], scatter[rows], uses, gather, v)
            for rows in (slice(0, 1), slice(1, count))
        )
        weights = ca.mtimes(_constant(scatter.T.tocsr()), ca.vertcat(sigma, multipliers))
        curved = [k for k, use in enumerate(uses) if use.kernel.hessian.nnz_out(0)]
        hessian = ca.MX(w.numel(), w.numel())
        if curved:
            blocks = [uses[k].hessian(weights[ends[k] : ends[k + 1]]) for k in curved]
            chain = _constant(gather[np.concatenate([uses[k].varying for k in curved])])
            hessian = ca.triu(ca.mtimes(chain.T, ca.mtimes(ca.diagcat(*blocks), chain)))
        return ipopt_functions([w, c, sigma, multipliers], f, g, gradient.T, jacobian, hessian)

    def _scaled(self, entries: list[tuple], columns: int) -> sparse.csr_array:
        """The matrix that adds to the rows, each divided by its scale."""
        scale = self.constraints.scale
        scaled = [(rows, at, weights / scale[rows]) for rows, at, weights in entries]
        return _matrix(scaled, (self.constraints.size, columns))


def ipopt_functions(given: list[ca.MX], *parts: ca.MX) -> dict[str, ca.Function]:
    """What IPOPT calls, of f, g, f's gradient, g's Jacobian and the Lagrangian's upper Hessian.

    `given` are the decisions, the parameters, and the multipliers of f and of g.
    """
    f, g, gradient, jacobian, hessian = *map(ca.densify, parts[:3]), *parts[3:]
    return {
        "nlp": ca.Function("nlp", given[:2], [f, g], ["x", "p"], ["f", "g"]),
        "grad_f": ca.Function("grad_f", given[:2], [f, gradient]),
        "jac_g": ca.Function("jac_g", given[:2], [g, jacobian]),
        "hess_lag": ca.Function("hess_lag", given, [hessian]),
    }


class _Use:
    """A kernel at some places among the quantities `v`. Its outputs are counted place by place."""

    def __init__(self, kernel: Kernel, places: np.ndarray, v: ca.MX) -> None:
        self.kernel, self.count = kernel, len(places)
        self.outputs = self.count * kernel.value.numel_out(0)
        self.varying = places[:, kernel.varying].ravel()
        inputs = ca.reshape(v[places[:, kernel.used].ravel().tolist()], -1, self.count)
        self.inputs = inputs if kernel.used.size else ca.MX(0, self.count)

    def value(self) -> ca.MX:
        return ca.vec(self.kernel.value.map(self.count)(self.inputs))

    def jacobian(self) -> ca.MX:
        if not self.kernel.jacobian.nnz_out(0):
            return ca.MX(self.outputs, len(self.varying))
        return _diagonal(self.kernel.jacobian, self.inputs)

    def hessian(self, weights: ca.MX) -> ca.MX:
        return _diagonal(self.kernel.hessian, self.inputs, ca.reshape(weights, -1, self.count))


def _rows(
    linear: sparse.csr_array,
    scatter: sparse.csr_array,
    uses: list[_Use],
    gather: sparse.csr_array,
    v: ca.MX,
) -> tuple[ca.MX, ca.MX]:
    """Some rows and their Jacobian. They sum multiples of `v` and of the outputs of all `uses`."""
    product = linear @ gather
    product.eliminate_zeros()
    value, jacobian = ca.mtimes(_constant(linear), v), ca.MX(_constant(product))
    owners = np.repeat(np.arange(len(uses)), [use.outputs for use in uses])
    if not (needed := np.unique(owners[scatter.indices]).tolist()):
        return value, jacobian
    part, uses = _constant(scatter[:, np.isin(owners, needed)]), [uses[k] for k in needed]
    chain = _constant(gather[np.concatenate([use.varying for use in uses])])
    blocks = ca.diagcat(*(use.jacobian() for use in uses))
    value += ca.mtimes(part, ca.vertcat(*(use.value() for use in uses)))
    return value, jacobian + ca.mtimes(part, ca.mtimes(blocks, chain))


def _hessian(total: ca.SX, free: ca.SX) -> tuple[ca.SX, bool]:
    """The second derivative, and whether it is large and dense."""
    if free.numel() > _DENSE:
        gradient = ca.gradient(total, free)
        if ca.jacobian_sparsity(gradient, free).nnz() > _DENSE * free.numel():
            return ca.jacobian(gradient, free), True
    return ca.hessian(total, free)[0], False


def _diagonal(function: ca.Function, *inputs: ca.MX) -> ca.MX:
    """A matrix function's value at each column of the inputs, along a block diagonal."""
    places = inputs[0].size2()
    pattern = ca.kron(ca.Sparsity.diag(places), function.sparsity_out(0))
    return ca.sparsity_cast(function.map(places)(*inputs), pattern)


def _appears(outputs: ca.SX, inputs: ca.SX) -> list[bool]:
    present = {symbol.element_hash() for symbol in ca.symvar(outputs)}
    return [symbol.element_hash() in present for symbol in ca.vertsplit(inputs)]


def _numbered(first: int, values: np.ndarray) -> np.ndarray:
    return first + np.arange(values.size).reshape(values.shape)


def _entries(rows: ArrayLike, columns: ArrayLike, weights: ArrayLike) -> tuple:
    return tuple(part.ravel() for part in np.broadcast_arrays(rows, columns, weights))


def _matrix(entries: list[tuple], shape: tuple[int, int]) -> sparse.csr_array:
    if not entries:
        return sparse.csr_array(shape)
    rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((weights.astype(float), (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _constant(matrix: sparse.csr_array) -> ca.DM:
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape[::-1], matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data.tolist()).T
