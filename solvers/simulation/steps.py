"""What one step of an integrator has passed over, as expressions that can be compiled with it.

A switching function that is not linear in time is integrated over the step. Its mean and its two
ends give a parabola, which shows where it crosses its bound, and whether it may have done so twice.
"""

import math
from collections.abc import Iterator
from functools import reduce

import casadi as ca
import numpy as np

from ..dae.dynamics import Dynamics
from ..dae.graphs import clip_roots
from ..dae.lookups import Turns
from ..functions import column
from .integrator import Integrator


class StepWatch:
    """Of a step from the `inputs` of an integrator's switches to those `later`, with modes held.

    `errors` are symbols for how far off the inputs may be. Over the step, the `integrands` come
    to the `integrals`. `readings` are the modes that go with the step's end, and each of
    the `corners` is zero at a time where the equations have one.
    """

    def __init__(self, integrator: Integrator) -> None:
        self.switches, dynamics = (switches := integrator.switches), integrator.dynamics
        self.inputs, time = switches.inputs, dynamics.point[dynamics.t]
        self.errors = ca.SX.sym("error", self.inputs.numel())
        functions = dynamics.reduced(switches.functions)
        pulses = integrator.watch_pulses(ca.fabs(functions))
        self.later = pulses.later
        self._pulses = [pulses.hidden(time), *self._peaks_of_tables(dynamics)]
        self.corners = _corners_in_time(dynamics, pulses.corners)
        self._first = first = clip_roots(self.inputs, functions)[0]
        self._last = ca.substitute(first, self.inputs, self.later)
        self._noise = ca.mtimes(ca.fabs(ca.jacobian(first, self.inputs)), self.errors)
        varying = dynamics.point[: dynamics.w.stop]
        curved = [
            k
            for k, each in enumerate(ca.vertsplit(first))
            if ca.depends_on(each, varying) or not ca.is_linear(each, time)
        ]
        self.integrands = ca.if_else(ca.fabs(first) < 1e300, first, 0)[curved, :]
        self.integrals = ca.SX.sym("integral", len(curved))
        self._means = (first + self._last) / 2
        self._means[curved] = self.integrals / (self.later[dynamics.t] - time)
        self.readings = switches.reading(self._last)

    def _peaks_of_tables(self, dynamics: Dynamics) -> Iterator[ca.SX]:
        """For each argument of a table, whether the step passes two of its turns."""
        turns = Turns(self.inputs, dynamics.lookups)
        first = dynamics.reduced(turns.arguments)
        last = ca.substitute(first, self.inputs, self.later)
        for k, points in enumerate(turns.points):
            if len(points) > 2:
                yield ca.sum1((first[k] - ca.DM(points)) * (last[k] - ca.DM(points)) < 0) > 1

    def verdict(self) -> ca.SX:
        """Two expressions: the share of the step at its first switch, and whether to halve it.

        A corner in time counts as a switch. The share is infinite if there is none.
        """
        shares, doubts = [ca.SX(math.inf)], self._pulses[:]
        before, after = self.corners, ca.substitute(self.corners, self.inputs, self.later)
        clear = ca.fabs(before) > ca.mtimes(ca.fabs(ca.jacobian(before, self.inputs)), self.errors)
        passed = ca.logic_and(clear, before * after < 0)
        shares += ca.vertsplit(ca.if_else(passed, before / (before - after), math.inf))
        for k, mode in enumerate(ca.vertsplit(self.switches.modes)):
            reading, values = self.readings[k], [self._first[k], self._means[k], self._last[k]]
            margins = [[mode * value for value in values]]
            share = _root(*margins[0])
            if self.switches.whole[k]:
                margins = [[v - mode for v in values], [mode + 1 - v for v in values]]
                share = ca.if_else(reading < mode, _root(*margins[0]), _root(*margins[1]))
            # A function may be NaN within a branch that is not taken.
            changed = ca.logic_and(reading != mode, ca.fabs(self._last[k]) < math.inf)
            shares.append(ca.if_else(changed, share, math.inf))
            doubts += [ca.logic_and(reading == mode, _dips(m, self._noise[k])) for m in margins]
        return column([reduce(ca.fmin, shares), reduce(ca.logic_or, doubts)])

    def instant(self, among: list[int], at_an_end: ca.SX) -> ca.SX:
        """The modes at the `inputs`, with those that hold only for an instant.

        These are `among` the switches: as of `t == 1`, or `at_an_end` of the horizon of `t >= 2`.
        """
        modes, switches = ca.SX(self.switches.modes), self.switches
        for k in among:
            level = ca.floor(self._first[k] + 0.5) if switches.whole[k] else 0
            alone = True if not switches.whole[k] and not switches.at_zero[k] else at_an_end
            on = ca.logic_and(alone, ca.fabs(self._first[k] - level) <= self._noise[k])
            modes[k] = ca.if_else(on, level if switches.whole[k] else switches.at_zero[k], modes[k])
        return modes


def _corners_in_time(dynamics: Dynamics, others: list[ca.SX]) -> ca.SX:
    """What moves straight through zero at a corner in time: of the tables, and among `others`.

    An error estimate is unreliable across a corner, and a search would make use of that.
    """
    time, moved = dynamics.point[dynamics.t], dynamics.point[: dynamics.u.stop]
    pairs = [(each, np.zeros(1)) for each in others]
    for use in dynamics.lookups:
        pairs += zip(ca.vertsplit(use.arguments), use.table.axes, strict=True)
    timed = [(x, at) for x, at in pairs if ca.depends_on(x, time) and not ca.depends_on(x, moved)]
    return column([x - ca.DM(at) for x, at in timed if ca.hessian(x, time)[0].is_zero()])


def _parabola(first: ca.SX, mean: ca.SX, last: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The coefficients of s² and s, over a step from s = 0 to 1."""
    bend = 3 * (first - mean) + 3 * (last - mean)
    return bend, last - first - bend


def _root(first: ca.SX, mean: ca.SX, last: ca.SX) -> ca.SX:
    """Where a margin that ends at zero or below gets there; or a half, if it begins as NaN."""
    bend, slope = _parabola(first, mean, last)
    spread = ca.sqrt(ca.fmax(slope**2 - 4 * bend * first, 0))
    falling = ca.if_else(first > 0, 2 * first / (spread - slope), 0)
    root = ca.if_else(slope > 0, (slope + spread) / (-2 * bend), falling)
    return ca.if_else(ca.fabs(first) < math.inf, ca.fmin(ca.fmax(root, 0), 1), 0.5)


def _dips(margin: list[ca.SX], noise: ca.SX) -> ca.SX:
    """Whether a margin turns too near to zero for the parabola to tell if it stays above.

    A turn just after the step counts, as the next one would begin too close to see it.
    """
    first, (bend, slope) = margin[0], _parabola(*margin)
    turn = -slope / (2 * bend)
    tests = bend > noise, turn > 0.02, turn < 1.1, first + slope * turn / 2 < 0.1 * bend
    return reduce(ca.logic_and, tests)
