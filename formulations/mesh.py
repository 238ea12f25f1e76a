"""A mesh of finite elements on a horizon of length one, and the controls' form on it."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from pyomo.dae.plugins.colloc import calc_cp
from scipy import sparse
from scipy.interpolate import PPoly

from ..timeseries import curves

# A delayed knot this near to an edge counts as on it.
_SLIVER = 1e-9


@dataclass(frozen=True, eq=False)
class Mesh:
    """Elements between `cuts`. Control intervals end at `fixed_knots`, or else at every cut.

    Where a control or a state acts after one of the `lags`, the knots arrive at edges too.
    In a `cyclic` mesh, what would arrive after the end does so after the start.
    Samples end at `sample_times`, or else with the control intervals. A controller moves every
    `step`, which need not be the length of those samples.
    Linear controls are continuous, except at the knots among the `breaks`: there each side has its
    own decision. A problem that limits or penalises moves takes no breaks.
    The `switches` are further edges, which do not touch the controls.
    Each element has the same nodes: its start, its collocation points, and its end.
    Under the scheme "euler" the one collocation point is the start.
    Arrays over the mesh have a row per element and a column per node.
    """

    cuts: np.ndarray
    fixed_knots: np.ndarray | None
    points: int
    scheme: str
    controls: str
    lags: tuple[float, ...] = ()
    sample_times: np.ndarray | None = None
    step: float | None = None
    breaks: np.ndarray = field(default_factory=lambda: np.empty(0))
    switches: np.ndarray = field(default_factory=lambda: np.empty(0))
    cyclic: bool = False

    @cached_property
    def edges(self) -> np.ndarray:
        """The edges of the elements."""
        edges = self.cuts
        for lag in self.lags:
            late = self._arrivals(lag)
            late = late[late < 1]
            edges = np.union1d(edges, late[curves.distance(late, edges) > _SLIVER])
        return np.union1d(edges, self.switches)

    def _arrivals(self, lag: float) -> np.ndarray:
        """When the moves of a delayed control arrive, those of a controller's past steps too."""
        if not self.step:
            return (self.knots + lag) % 1 if self.cyclic else self.knots + lag
        if self.even:
            return np.arange(lag % self.step, 1, self.step)
        past = np.arange(lag % self.step, lag, self.step)
        return np.append(past[past < lag - _SLIVER], self.knots + lag)

    @cached_property
    def even(self) -> bool:
        """Whether each sample is one step of a controller."""
        ends = self.sample_times
        return ends is not None and np.allclose(np.diff(ends), self.step or 0, atol=0)

    @property
    def elements(self) -> int:
        """The number of elements."""
        return len(self.edges) - 1

    @property
    def knots(self) -> np.ndarray:
        """The edges of the control intervals."""
        return self.cuts if self.fixed_knots is None else self.fixed_knots

    @property
    def roots(self) -> np.ndarray:
        """The collocation points of an element of length one."""
        return _roots(self.points, self.scheme)

    @property
    def nodes(self) -> np.ndarray:
        """The nodes of an element of length one. Radau's last root is the end itself."""
        if self.scheme == "euler":
            return np.array([0.0, 1.0])
        return np.concatenate([[0.0], self.roots, [1.0] * (self.scheme == "legendre")])

    @property
    def collocated(self) -> slice:
        """Which of an element's nodes are its collocation points."""
        return slice(0, 1) if self.scheme == "euler" else slice(1, self.points + 1)

    @cached_property
    def times(self) -> np.ndarray:
        """The time of every node."""
        return curves.grid(self.edges, self.nodes)

    @cached_property
    def equations(self) -> np.ndarray:
        """What each node of a state's polynomial adds to each of an element's equations.

        They give its slope at each collocation point and, under Legendre's, its value at the end.
        """
        nodes = self.nodes[: self.points + 1]
        end = [curves.lagrange(nodes, np.ones(1))] * (self.scheme == "legendre")
        return np.vstack([curves.slopes(nodes, self.roots), *end])

    def weights_over(self, over: str) -> np.ndarray:
        """The weight of every node in an "integral", a sum at the "samples" or a "final" value."""
        weights = np.zeros(self.times.shape)
        if over == "integral":
            rule = curves.quadrature(self.roots)
            weights[:, self.collocated] = np.outer(np.diff(self.edges), rule)
        else:
            weights[self.samples if over == "samples" else -1, -1] = 1
        return weights

    @cached_property
    def interval(self) -> np.ndarray:
        """The control interval that each element lies in."""
        return curves.locate(self.knots, self.edges)

    @cached_property
    def samples(self) -> np.ndarray:
        """The elements that end a sample."""
        ends = self.knots if self.sample_times is None else self.sample_times
        return np.flatnonzero(np.diff(curves.locate(ends, self.edges), append=-1))

    @cached_property
    def fresh(self) -> np.ndarray:
        """Which control intervals share no decision with the one before."""
        knots = self.knots
        if self.controls != "linear":
            return np.ones(len(knots) - 1, dtype=bool)
        return curves.distance(knots[:-1], np.append(0.0, self.breaks)) <= _SLIVER

    @cached_property
    def decision_times(self) -> np.ndarray:
        """The times at which a control's value is a decision. A break is there twice."""
        return self._by_decision(curves.grid(self.knots, self._control_nodes))

    @cached_property
    def gaps(self) -> np.ndarray:
        """The time over which each decision is reached, the first from the input in force."""
        gaps = np.diff(self.decision_times, prepend=0.0)
        if self.controls == "constant":
            gaps[0] = self.knots[1]
            if self.step and self.sample_times is not None:
                # A block's move is made within one sample.
                lengths = np.append(self.step, np.diff(self.sample_times))
                gaps = lengths[np.searchsorted(self.sample_times, self.knots[:-1])]
        return gaps

    def basis(self, lag: float = 0.0) -> sparse.csr_array:
        """The matrix that takes a control's decisions to its value `lag` before every node.

        Where that is before the start, it gives zero.
        """
        interval, within, started = self._within(lag)
        weights = curves.lagrange(self._control_nodes, within)
        weights[np.abs(weights) < 1e-9] = 0
        return self._by_node(weights * (started / weights.sum(axis=1))[:, None], interval)

    def slopes(self, lag: float = 0.0) -> sparse.csr_array:
        """As `basis`, for the control's slope."""
        interval, within, started = self._within(lag)
        weights = curves.slopes(self._control_nodes, within)
        return self._by_node(weights * (started / np.diff(self.knots)[interval])[:, None], interval)

    def earlier(self, lag: float, held: bool = False) -> sparse.csr_array:
        """The matrix that takes a state's values at the nodes to its value `lag` before each.

        Where that is before the start, it gives the first value if that is `held`, else zero.
        """
        count, widths = len(self.nodes), np.diff(self.edges)
        times, _, started = self._before(lag)
        times = times * started
        # An algebraic may jump at an edge, so each end of an element reads its own side.
        inwards = np.minimum(2 * _SLIVER, widths / 2)[:, None] * (1 - 2 * self.nodes)
        element = np.searchsorted(self.edges[1:-1], times + inwards.ravel() * started)
        shares = ((times - self.edges[element]) / widths[element]).clip(0, 1)
        weights = curves.lagrange(self.nodes, shares)
        weights[np.abs(weights) < 1e-11] = 0
        weights *= ((started | held) / weights.sum(axis=1))[:, None]
        columns = count * element[:, None] + np.arange(count)
        entries = weights.ravel(), (np.repeat(np.arange(len(times)), count), columns.ravel())
        matrix = sparse.csr_array(entries, shape=(len(times), len(times)))
        matrix.eliminate_zeros()
        return matrix

    def _within(self, lag: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`lag` before each node: the control interval, the share of it, and if time has begun."""
        times, middles, started = self._before(lag)
        interval = np.searchsorted(self.knots[1:-1], middles)
        within = (times - self.knots[interval]) / np.diff(self.knots)[interval]
        return interval, within * started, started

    def _before(self, lag: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time `lag` before each node and before its element's middle, and if it has begun."""
        middles = np.repeat((self.edges[:-1] + self.edges[1:]) / 2, len(self.nodes)) - lag
        turns = np.floor(middles) if self.cyclic else 0.0
        return self.times.ravel() - lag - turns, middles - turns, (middles > 0) | self.cyclic

    def _by_node(self, weights: np.ndarray, interval: np.ndarray) -> sparse.csr_array:
        """The matrix with each node's weights at its interval's decisions."""
        rows = np.repeat(np.arange(len(weights)), weights.shape[1])
        entries = weights.ravel(), (rows, self._decisions[interval].ravel())
        basis = sparse.csr_array(entries, shape=(len(weights), len(self.decision_times)))
        basis.eliminate_zeros()
        return basis

    @cached_property
    def decision_nodes(self) -> np.ndarray:
        """One node for each decision, as an index into the flattened nodes."""
        index = np.arange(self.times.size).reshape(self.times.shape)
        last = np.flatnonzero(np.diff(self.interval, append=-1))
        if self.controls == "collocation" or self.scheme == "euler":
            return index[last, self.collocated].ravel()
        if self.controls == "constant":
            return index[last, -1]
        first = np.append(0, last[:-1] + 1)
        return self._by_decision(np.column_stack([index[first, 0], index[last, -1]]))

    def control_curve(self, decisions: np.ndarray, end: float) -> PPoly:
        """A control over a horizon of length `end`."""
        return curves.through(self.knots * end, self._control_nodes, decisions[self._decisions])

    def split(self, parts: np.ndarray | int) -> "Mesh":
        """The mesh with the piece after cut k divided into `parts[k]` equal ones."""
        return replace(self, cuts=curves.subdivide(self.cuts, parts))

    @property
    def _control_nodes(self) -> np.ndarray:
        if self.controls == "collocation":
            return self.roots
        return np.array([0.5] if self.controls == "constant" else [0.0, 1.0])

    @property
    def _decisions(self) -> np.ndarray:
        """For each control interval, the decisions that it uses. Linear ones share their ends."""
        count = len(self._control_nodes)
        ends = np.cumsum(np.where(self.fresh, count, count - 1))
        return ends[:, None] + np.arange(-count, 0)

    def _by_decision(self, values: np.ndarray) -> np.ndarray:
        """Of values at each interval's decisions, one for each decision."""
        own = np.ones(values.shape, dtype=bool)
        own[:, 0] = self.fresh
        return values[own]


@cache
def _roots(points: int, scheme: str) -> np.ndarray:
    if scheme == "euler":
        return np.zeros(1)
    if scheme == "radau":
        return np.array([*calc_cp(1, 0, points - 1), 1.0])
    return np.array(calc_cp(0, 0, points))
