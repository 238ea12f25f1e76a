"""Branching on the integer controls in order of time, on a quadratic model of a step.

With the first intervals fixed and the later ones relaxed, its optimum bounds what can follow.
All is in the program's scaled terms.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..collocation.parametric import NlpParameters, PrimalDual
from ..integer.grid import Grid
from ..integer.sequences import search
from ..nlp.quadratic import factorize
from .condensed import Condenser

# About how many quadratic programs a search may solve.
_PROGRAMS = 800


class Branching:
    """The model `about` a point. The integer controls are at `places`, and have these `sizes`."""

    def __init__(
        self,
        condenser: Condenser,
        about: PrimalDual,
        given: NlpParameters,
        places: np.ndarray,
        sizes: np.ndarray,
    ) -> None:
        self._condenser, self._bounds = condenser, given.bounds
        self._places, self._sizes = places, sizes
        self._qp = qp = condenser.condense(condenser.linearise(about, given), exact=True)
        if qp:
            # A branch leaves the active constraints, so no curvature is added across those.
            free = qp.partition.free
            values, vectors = np.linalg.eigh(qp.hessian[:, :free])
            least = 1e-5 * (max(values.max(), np.abs(qp.gradient).max()) or 1.0)
            convex = (vectors * np.maximum(values, least)) @ vectors.T
            matrices = factorize(convex, qp.constraints[:, :free])
            self._qp = matrices and qp._replace(matrices=matrices, exact=False)

    def _bound(self, start: np.ndarray) -> np.ndarray:
        """The least objective after the `start` of a sequence, then that optimum's sequence."""
        bounds, places = self._bounds.copy(), self._places[: len(start)]
        (lower, upper), values = bounds[:, places], start / self._sizes
        bounds[:, places] = values
        within = np.all((lower - 1e-9 <= values) & (values <= upper + 1e-9))
        if not (self._qp and within and (step := self._condenser.step(self._qp, bounds))):
            return np.full(1 + self._places.size, math.nan)
        sequence = step[0].decisions[self._places] * self._sizes
        sequence[: len(start)] = start
        return np.append(step[1], sequence)

    def predicts(self, sequence: np.ndarray, objective: float) -> bool:
        """Whether the model is right about the objective under a sequence."""
        return math.isclose(self._bound(sequence)[0], objective, rel_tol=1e-6, abs_tol=1e-9)

    def best(self, grid: Grid, known: Sequence[np.ndarray] = (), wider: int = 1) -> np.ndarray:
        """A stack of sequences that promise more than the `known` ones, the best first."""
        cutoff = np.nanmin([math.inf, *(self._bound(each)[0] for each in known)])
        shape = self._places.shape

        def advance(k: int, states: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
            found = states.copy()
            for state, own in zip(found, values, strict=True):
                sequence = state[1:].reshape(shape)
                same, sequence[k] = np.all(abs(sequence[k] - own) < 1e-9 * self._sizes), own
                state[:] = state if same else self._bound(sequence[: k + 1])
            costs = np.where(found[:, 0] < cutoff, found[:, 0] - states[:, 0], math.nan)
            return found, costs, np.zeros(len(found))

        # The moves' costs are in the model already.
        grid = replace(grid, rules=[replace(rule, weight=0.0) for rule in grid.rules])
        width = wider * max(_PROGRAMS // (grid.intervals * len(grid.choices(0))), 2)
        return search(grid, advance, self._bound(np.empty((0, shape[1]))), width).sequences
