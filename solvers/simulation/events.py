"""Finding the times at which a trajectory's switching functions leave their modes' regions."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

from ...timeseries import curves
from ...timeseries.errors import ModelError
from ..dae.dynamics import Dynamics
from ..dae.faults import equations
from ..dae.sizes import Sizes
from ..dae.switches import Switches
from ..functions import Evaluator, Jacobian, column, finite

_ROUNDING = 1e-13
_NODES = 2 * curves.NODES - 1
_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, curves.DEGREE))
# The most switches that a run may have at its present pace: on its states, and on time or inputs.
_MOST = (20_000, 2_000_000)
_RECENT = 200
# A steady state is known to about this share of its size.
_NEAR = 1e-7


class ChatterError(Exception):
    """No mode holds for any length of time. The argument says which switch, and what to do."""


class Locator:
    """Evaluates the switching functions of a process, and how far errors may move them.

    `named` are expressions beside the equations, for messages.
    """

    def __init__(
        self, dynamics: Dynamics, switches: Switches, named: Sequence[tuple[str, ca.SX]]
    ) -> None:
        self.dynamics, self.switches, self._named = dynamics, switches, named
        functions = dynamics.reduced(switches.functions)
        jacobian, errors = ca.jacobian(functions, dynamics.point), ca.SX.sym("e", dynamics.t + 1)
        noise = ca.mtimes(ca.fabs(jacobian), errors)
        self._evaluate = Evaluator(column([switches.inputs, errors]), column([functions, noise]))
        self.on_states = np.zeros(len(switches), dtype=bool)
        states = [*range(dynamics.z.stop), *dynamics.recalled.tolist()]
        self.on_states[jacobian[:, states].sparsity().row()] = True

    def __call__(
        self, points: np.ndarray, modes: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The functions at each of some points, and the noise in each over all of them."""
        given = np.tile(np.append(modes, errors), (len(points), 1))
        values, noise = np.hsplit(self._evaluate(np.hstack([points, given])), 2)
        return values, np.median(finite(noise), axis=0)

    def within(self, point: np.ndarray, modes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A point that rests on a switch, with its states moved to the side that the modes say."""
        switches, x, at = self.switches, self.dynamics.x, np.append(point, modes)
        gradients = Jacobian(switches.inputs, switches.functions, range(x.stop))(at) * sizes[x]
        lower, upper = switches.regions(modes)
        for margin in 10.0 ** np.arange(-17, -9):
            values = switches.evaluate(at)
            wrong = np.abs(switches.modes_at(values) - modes) > 0
            inwards = np.where(values <= lower, margin, -margin) * np.abs(gradients).sum(axis=1)
            gaps = finite(values.clip(lower, upper) - values + inwards)[wrong]
            at[x] += sizes[x] * (np.linalg.pinv(finite(gradients[wrong])) @ gaps)
        return at[: len(point)]

    def describe(self, k: int) -> str:
        """A switch in the user's words."""
        text = self.switches.describe(k, [*equations(self.dynamics), *self._named])
        for origin in self.dynamics.with_role("origin"):  # a controller counts time from its step
            text = text.replace(f"(time+{origin.name})", "time")
        return text


def refuse_switch(dynamics: Dynamics, point: np.ndarray, named: list[tuple[str, ca.SX]]) -> None:
    """Raise `ModelError` if the equations or `named` expressions have no derivative at a point.

    That is so on a switch whose sides differ, unless bounds rule out the other side.
    """
    rows = column([row for _, row in [*equations(dynamics), *named]])
    switches, varying = Switches(dynamics.point, rows), slice(dynamics.w.stop)
    if not len(switches):
        return
    at = np.append(point, np.zeros(len(switches)))
    for _ in range(len(switches)):  # a function may use the modes before it
        at[len(point) :] = switches.modes_at(switches.evaluate(at))
    rows, sizes = switches.held(rows), Sizes(dynamics)(point[None], 1.0)[varying]
    values, jacobian = Evaluator(switches.inputs, rows), Jacobian(switches.inputs, rows)
    gradients = finite(Jacobian(switches.inputs, switches.functions)(at))[:, varying] * sizes
    lower, upper = np.transpose([v.bounds_at(0.0) for v in dynamics.variables[varying]])
    room = np.array([point[varying] - lower, upper - point[varying]])
    free = np.abs(room) > _NEAR * sizes
    for k, (value, gradient) in enumerate(zip(switches.evaluate(at), gradients, strict=True)):
        for side in (-1, 1):
            reach = _NEAR * np.abs(gradient) @ np.where(side * gradient > 0, free[1], free[0])
            other, mode = at.copy(), switches.modes_at(np.full(len(switches), value + side * reach))
            other[len(point) + k] = mode[k]
            both = np.array([at, other])
            terms = np.dstack([values(both), jacobian(both)[..., varying] * sizes])
            allowed = 100 * _NEAR * np.abs(finite(terms)).sum(axis=(0, 2))[:, None]
            if reach and not np.all(np.ptp(terms, axis=0) <= allowed):
                raise ModelError(
                    f"The point is on the switch {Locator(dynamics, switches, named).describe(k)}, "
                    "whose sides have different linear models. Linearise about a point on one side."
                )


class Verdict(NamedTuple):
    """What to do about a piece: keep it, or integrate again; up to `until`, or in `parts`."""

    keep: bool = False
    until: float | None = None
    parts: int = 1


class Events:
    """The modes along one run over `edges`, whose x and z have errors of about `tolerance`.

    `modes` are those of the piece in hand, and `cause` is the switch that began it, or -1.
    """

    def __init__(
        self, locator: Locator, edges: np.ndarray, tolerance: float, modes: np.ndarray | None
    ) -> None:
        self.locator, self.switches, self.tolerance = locator, locator.switches, tolerance
        self.modes = np.full(len(self.switches), np.nan) if modes is None else modes
        self.cause, self._span = -1, edges[-1] - edges[0]
        self._shortest = 10 * curves.COINCIDENT * self._span + 1e-14 * abs(edges[-1])
        self._seen: np.ndarray | None = None  # the functions where the modes were last right
        self._given = modes is not None
        self._refuted: set[bytes] = set()  # the modes that cannot hold from this instant on
        self._recent = [deque[float](maxlen=_RECENT) for _ in _MOST]

    def settle(self, points: np.ndarray, sizes: np.ndarray) -> bool:
        """Read anew the modes whose functions have jumped at the start of a piece.

        The others keep theirs, as a function that is on its bound does not tell its side.
        Returns whether any changed.
        """
        before, errors = self.modes, self._errors(points, sizes)
        for _ in range(len(before) + 1):
            (values,), noise = self.locator(points[:1], self.modes, errors)
            seen = (values if self._given else np.nan) if self._seen is None else self._seen
            with np.errstate(invalid="ignore"):
                jumped = ~(np.abs(values - seen) <= noise) & np.isfinite(values)
            modes = np.where(jumped, self.switches.modes_at(values), self.modes)
            self._seen, changed = values, modes.tobytes() != self.modes.tobytes()
            self.modes = modes
            if not changed:
                break
        return self.modes.tobytes() != before.tobytes()

    def judge(self, piece: np.ndarray, sizes: np.ndarray) -> Verdict:
        """Whether the modes hold over a piece that was integrated with them.

        Raises `ChatterError` if none can.
        """
        (start, stop), before = piece[[0, -1], -1], self.modes
        if self.locator.dynamics.reduced.kept and self.settle(piece, sizes):
            wrong = int(np.argmax(before != self.modes))
            self._refuted.add(before.tobytes())
            self._choose([self.modes], wrong, start)
            return Verdict()
        values, noise = self.locator(piece, self.modes, self._errors(piece, sizes))
        bounds = self.switches.regions(self.modes)
        if self._read_again(values, bounds):
            return Verdict()
        with np.errstate(invalid="ignore"):
            margins = np.hstack([values - bounds[0], bounds[1] - values])
        exits = dict(_exits(margins, np.tile(noise, 2), stop - start > 100 * self._shortest))
        if np.isnan(list(exits.values())).any():
            return Verdict(parts=4)
        first = min(exits.values(), default=1.0) * (stop - start)
        if exits and first < min(self._shortest, (stop - start) / 2):
            self._cross([k for k, share in exits.items() if share * (stop - start) <= first], start)
            return Verdict()
        if first < stop - start - self._shortest:
            return Verdict(until=start + first)
        self._seen, self._refuted = values[-1], set()
        return Verdict(keep=True)

    def _errors(self, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        largest = np.abs(finite(points)).max(axis=0)
        errors = _ROUNDING * largest
        errors[: len(sizes)] += self.tolerance * (10 * largest[: len(sizes)] + 0.1 * sizes)
        if (dynamics := self.locator.dynamics).delayed_states:
            sources = dynamics.origins
            errors[dynamics.recalled] += 30 * self.tolerance * (largest[sources] + sizes[sources])
        return errors

    def _read_again(self, values: np.ndarray, bounds: np.ndarray) -> bool:
        """Take the modes of functions that rest exactly on a bound, or that are NaN no longer."""
        resting = (values == bounds[:, None]).all(axis=1).any(axis=0)
        anew = resting | (~np.isfinite(self.modes) & np.isfinite(values[1]))
        modes = np.where(anew, self.switches.modes_at(values[1]), self.modes)
        if not anew.any() or modes.tobytes() in {self.modes.tobytes(), *self._refuted}:
            return False
        self.modes = modes
        return True

    def _cross(self, exits: list[int], time: float) -> None:
        """Change the modes whose regions are left, each through a lower or an upper bound."""
        sides, which = np.divmod(exits, len(self.modes))
        whole, steps = self.switches.whole[which], 2.0 * sides - 1
        beyond = np.where(whole, self.modes[which] + steps, steps)
        resting = np.where(whole | (self.switches.at_zero[which] != 0), beyond, 0.0)
        choices = []
        for new in (beyond, resting):
            for chosen in (slice(None), *range(len(which))):
                choices.append(self.modes.copy())
                choices[-1][which[chosen]] = new[chosen]
        self._refuted.add(self.modes.tobytes())
        self._choose(choices, which[0], time)
        self.cause = int(which[0]) if self.cause < 0 else self.cause

    def _choose(self, choices: list[np.ndarray], switch: int, time: float) -> None:
        """Go on with the first modes that are not refuted."""
        left = [modes for modes in choices if modes.tobytes() not in self._refuted]
        kind = int(not self.locator.on_states[switch])
        recent = self._recent[kind]
        recent.append(time)
        hurried = len(recent) == _RECENT and time - recent[0] < self._span * _RECENT / _MOST[kind]
        if left and not hurried:
            self.modes = left[0]
            return
        how = "sends the process straight back from either side"
        if left:
            how = f"has switched {_RECENT} times within {time - recent[0]:.3g}"
        raise ChatterError(
            f"The switch {self.locator.describe(switch)} chatters at time {time:.6g}: it {how}. "
            "Write what happens on the switch as a branch of its own, or smooth it, as with "
            "pyo.tanh."
        )


def _exits(margins: np.ndarray, noise: np.ndarray, divisible: bool) -> Iterator[tuple[int, float]]:
    """The margins that turn negative within a piece, each with the share at which it does.

    That is NaN if the nodes are too few to tell, and the piece is `divisible`.
    """
    known = np.isfinite(margins)
    for k in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)).tolist():
        margins[:, k] = np.interp(_NODES, _NODES[known[:, k]], margins[known[:, k], k])
    # A switch is found only to within rounding, so a piece may begin just outside.
    series = _SERIES @ (finite(margins) - finite(margins[0]).clip(max=0))
    doubts = 10 * np.abs(series[-2:]).sum(axis=0)
    least = series[0] - np.abs(series[1:]).sum(axis=0) - doubts
    wide = np.abs(series[1:]).sum(axis=0) > 1e3 * noise
    for k in np.flatnonzero(known.any(axis=0) & (least < np.where(wide, 0.0, -noise))).tolist():
        slope = chebyshev.chebder(series[:, k])
        turns = chebyshev.chebroots(chebyshev.chebtrim(slope, 1e-9 * np.abs(slope).max()))
        turns = turns.real[(np.abs(turns.real) < 1) & (np.abs(turns.imag) < 1e-6)]
        at = np.union1d(_NODES, turns)
        values = chebyshev.chebval(at, series[:, k])
        if divisible and doubts[k] > 10 * noise[k]:
            rough = doubts[k] > 1e-2 * np.ptp(values) and values.min() < doubts[k]
            grazes = np.any(np.abs(chebyshev.chebval(turns, series[:, k])) < doubts[k])
            if rough or grazes or margins[-1, k] == margins[-2, k] == 0:
                yield k, np.nan
                continue
        # The noise is that of the whole piece, and may be far less where the margin turns.
        depths = -chebyshev.chebval(turns[np.abs(turns) < 0.999], series[:, k])
        if divisible and wide[k] and np.any((depths > 0) & (depths <= noise[k])):
            yield k, np.nan
            continue
        outside = np.flatnonzero(values < -noise[k])
        if outside.size:
            inside = np.flatnonzero(values[: outside[0]] > noise[k])
            span = at[[*inside[-1:], outside[0]]]
            root = brentq(chebyshev.chebval, *span, (series[:, k],), 1e-15) if inside.size else -1
            yield k, (root + 1) / 2
