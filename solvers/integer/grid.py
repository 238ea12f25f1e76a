"""The sequences of values that integer controls may take on a grid.

A sequence has a row for each interval and a column for each control. Nothing here knows a process.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from ...formulations.moves import move_cost
from ...formulations.schedules import SHORT


@dataclass(frozen=True)
class Rule:
    """What the switches of the control in one column must keep to, and the `weight` of its moves.

    `before` is the input in force, or NaN if there is none; it has to stay for the time
    `remaining`. `rates` bound a move divided by the length of the interval that it starts.
    The rule holds from the interval `first` up to `stop`. If it `continues`, the input in force is
    the control's value before that.
    """

    control: int
    dwell: float = 0.0
    count: int | None = None
    before: float = math.nan
    remaining: float = 0.0
    weight: float = 0.0
    rates: tuple[float, float] | None = None
    first: int = 0
    stop: int | None = None
    continues: bool = False
    name: str = ""


@dataclass(frozen=True, eq=False)
class Grid:
    """The `edges` of the intervals, the `values` of each control, and their `rules`.

    `permitted` may say for each control which of its values each interval can have. An interval
    with none lacks the control, and a sequence is NaN there.
    """

    edges: np.ndarray
    values: Sequence[Sequence[float]]
    rules: Sequence[Rule] = ()
    permitted: Sequence[np.ndarray] = ()

    @property
    def intervals(self) -> int:
        """How many there are."""
        return len(self.edges) - 1

    @cached_property
    def masks(self) -> list[np.ndarray]:
        """For each control, a row for each interval that says which values it can have."""
        every = [np.ones((self.intervals, len(each)), dtype=bool) for each in self.values]
        return [*self.permitted, *every[len(self.permitted) :]]

    def choices(self, k: int) -> np.ndarray:
        """A row for each combination of values in interval k."""
        pairs = zip(self.values, self.masks, strict=True)
        each = [np.asarray(values)[mask[k]].tolist() or [math.nan] for values, mask in pairs]
        return np.array(list(product(*each)), dtype=float)

    def release(self, k: int, dwell: float) -> int:
        """The first interval that may start with a switch, `dwell` after the start of k."""
        return int(np.searchsorted(self.edges, self.edges[k] + dwell * (1 - SHORT / 2)))

    def memory(self, count: int) -> np.ndarray:
        """What the rules remember at the start, for so many sequences.

        For each rule: the last value, the switches so far, and the `release` of a running dwell.
        """
        return np.tile([math.nan, 0.0, 0.0], (count, len(self.rules), 1))

    def follow(
        self, k: int, memory: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bring the `memory` past interval k, which has a row of `values` for each sequence.

        Returns which of those the rules allow, and what their moves cost.
        """
        allowed, costs = np.ones(len(values), dtype=bool), np.zeros(len(values))
        for j, rule in enumerate(self.rules):
            (last, used, release), new = memory[:, j].T, values[:, rule.control]
            if k >= (rule.stop or self.intervals):
                memory[:, j] = 0.0
                continue
            if k == rule.first:
                last[:] = last if rule.continues else rule.before
                release[:] = self.release(k, rule.remaining) if rule.remaining > 0 else 0
            if k >= rule.first:
                move = np.where(np.isnan(new - last), 0.0, new - last)
                switched = move != 0
                allowed &= ~switched | (release <= k)
                release[switched] = self.release(k, rule.dwell)
                release[release <= k + 1] = 0
                if rule.count is not None:
                    used += switched
                    allowed &= used <= rule.count
                if rule.rates:
                    lower, upper = self.move_range(rule, k)
                    allowed &= np.isnan(new - last) | ((lower <= move) & (move <= upper))
                if rule.weight:
                    costs += move_cost(rule.weight, 0.0, move)
            if k >= rule.first or rule.continues:
                np.copyto(last, new, where=~np.isnan(new))
        return allowed, costs

    def move_range(self, rule: Rule, k: int) -> np.ndarray:
        """The least and the largest move into interval k, with room for rounding."""
        bounds = np.multiply(rule.rates or (-math.inf, math.inf), self.edges[k + 1] - self.edges[k])
        return bounds + 1e-9 * np.abs(bounds) * [-1, 1]

    def judge(self, sequences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a stack of sequences: which are allowed, and what the moves of each cost."""
        allowed, costs = np.ones(len(sequences), dtype=bool), np.zeros(len(sequences))
        for j, (values, mask) in enumerate(zip(self.values, self.masks, strict=True)):
            own = sequences[..., j]
            known = ((own[..., None] == np.asarray(values)) & mask).any(axis=-1)
            allowed &= np.where(mask.any(axis=1), known, np.isnan(own)).all(axis=1)
        memory = self.memory(len(sequences))
        for k in range(self.intervals if self.rules else 0):
            kept, more = self.follow(k, memory, sequences[:, k])
            allowed, costs = allowed & kept, costs + more
        return allowed, costs

    def allows(self, sequence: np.ndarray) -> bool:
        """Whether one sequence has only permitted values, and keeps to the rules."""
        return bool(self.judge(np.reshape(sequence, (1, self.intervals, -1)))[0][0])

    def neighbours(self, sequence: np.ndarray, most: int = 2000) -> np.ndarray:
        """A stack of at `most` so many allowed sequences near one, the nearest first."""
        changes = list(self._changes(sequence))
        pairs = combinations([each for each in changes if each[2] - each[1] == 1], 2)
        pairs_by_gap = sorted(pairs, key=lambda pair: abs(pair[0][1] - pair[1][1]))
        groups = [*((each,) for each in changes), *self._shifts(sequence), *pairs_by_gap][
            : 4 * most
        ]
        found = np.repeat(sequence[None], len(groups), axis=0)
        for new, group in zip(found, groups, strict=True):
            for j, first, stop, value in group:
                new[first:stop, j] = value
        found[:, np.isnan(sequence)] = math.nan
        seen = {each.tobytes(): k for k, each in reversed(list(enumerate(found)))}
        seen.pop(sequence.tobytes(), None)
        found = found[sorted(seen.values())]
        return found[self.judge(found)[0]][:most]

    def _changes(self, sequence: np.ndarray) -> Iterator[tuple[int, int, int, float]]:
        """A control, some intervals, and a value for them: the next one, or one that is near."""
        for j, (values, own) in enumerate(zip(self.values, sequence.T, strict=True)):
            ends = _ends(own)
            dwell = max([rule.dwell for rule in self.rules if rule.control == j], default=0.0)
            for k in np.flatnonzero(~np.isnan(own)).tolist():
                place, after = np.searchsorted(values, own[k]), ends[ends > k]
                near = {
                    *values[max(place - 1, 0) : place + 2],
                    own[k - 1],
                    own[after[0] % len(own)],
                }
                stops = {k + 1, min(max(self.release(k, dwell), k + 1), len(own))}
                stops |= {after[0]} if k in ends or after[0] - k <= 2 else set()
                stops |= {k + 2} if k in ends and k + 2 <= len(own) else set()
                for value, stop in product(sorted(near - {own[k]}), sorted(stops)):
                    if value == value:
                        yield j, k, int(stop), float(value)

    def _shifts(self, sequence: np.ndarray) -> Iterator[list[tuple[int, int, int, float]]]:
        """The changes that move two or three switches in a row by one interval."""
        for j, own in enumerate(sequence.T):
            inner = _ends(own)[1:-1].tolist()
            for count, first in product((2, 3), range(len(inner) - 1)):
                yield [(j, k - 1, k, own[k]) for k in inner[first : first + count]]
                yield [(j, k, k + 1, own[k - 1]) for k in inner[first : first + count]]


def _ends(values: np.ndarray) -> np.ndarray:
    """Where each stretch of equal values starts, and where the last ends."""
    return np.flatnonzero(np.diff(values, prepend=math.nan, append=math.nan) != 0)
