"""Whether the curves of integer controls keep to their values, dwell times and switch counts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PPoly

from ..timeseries import curves
from .moves import SwitchRule
from .terms import Formulation

# Values closer than this share of the largest are the same.
_SAME = 1e-12
# The share of a dwell time that an optimiser may miss it by.
SHORT = 1e-6


class Breach(NamedTuple):
    """A rule is broken at a `time` of a `phase`, by an `amount` of value, time or switches."""

    name: str
    phase: int
    time: float
    amount: float


class Switch(NamedTuple):
    """A control takes another value, at a `time` from the start of its `phase`."""

    phase: int
    time: float


def nearest(values: Sequence[float], wanted: np.ndarray) -> np.ndarray:
    """Of some rising values, the nearest to each that is wanted."""
    allowed = np.asarray(values)
    return allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, wanted)]


def as_steps(curve: PPoly, values: Sequence[float], end: float) -> PPoly:
    """The curve up to `end` with the nearest value on each piece, and edges only at switches."""
    edges = np.unique(np.append(curve.x[curve.x < end], end))
    found = nearest(values, curve((edges[1:] + edges[:-1]) / 2))
    new = np.diff(found, prepend=math.nan) != 0
    return curves.steps(np.append(edges[:-1][new], end), found[new])


def stray(curve: PPoly, values: Sequence[float], end: float) -> tuple[float, float] | None:
    """When a curve is farthest from holding one of the values on each piece, and how far."""
    edges = np.unique(np.append(curve.x[curve.x < end], end))
    seen = curves.inside(curve, edges, curves.NODES)
    off = np.abs(seen - nearest(values, seen[:, curves.DEGREE // 2, None]))
    off[np.isnan(off)] = math.inf
    if off.max() <= _SAME * np.abs(values).max():
        return None
    return float(curves.grid(edges, curves.NODES).flat[off.argmax()]), float(off.max())


def breaches(
    phases: Sequence[Formulation], inputs: Sequence[Sequence[PPoly]], ends: Sequence[float]
) -> Iterator[Breach]:
    """The worst breach of each rule, by the `inputs` of phases that last until their `ends`.

    The inputs of a phase begin with the curves of its controls.
    """
    steps = list[dict[str, PPoly]]()
    for k, (phase, own, end) in enumerate(zip(phases, inputs, ends, strict=False)):
        steps.append({})
        for control, curve in zip(phase.with_role("control"), own, strict=False):
            if not control.values:
                steps[k][control.name] = curves.constant(float(curves.until(curve, end)(end)), end)
                continue
            steps[k][control.name] = as_steps(curve, control.values, end)
            if off := stray(curve, control.values, end):
                yield Breach(f"values of {control.name}", k, *off)
    starts = np.cumsum([0.0, *ends])
    for rule, found in switches(phases[: len(steps)], steps):
        if rule.count is not None and len(found) > rule.count:
            yield Breach(rule.name, *found[rule.count], len(found) - rule.count)
        lacking = rule.dwell - np.diff([starts[each.phase] + each.time for each in found])
        if lacking.max(initial=0) > SHORT * rule.dwell + 1e-14 * starts[-1]:
            yield Breach(rule.name, *found[lacking.argmax() + 1], float(lacking.max()))


def rule_spans(phases: Sequence[Formulation]) -> list[tuple[SwitchRule, list[int]]]:
    """Each rule once, with the phases in which it holds."""
    found: dict[tuple, tuple[SwitchRule, list[int]]] = {}
    for k, phase in enumerate(phases):
        for rule in phase.switch_rules:
            key = (rule.name, rule.control) if rule.whole else (k, rule)
            found.setdefault(key, (rule, []))[1].append(k)
    return list(found.values())


def switches(
    phases: Sequence[Formulation], steps: Sequence[Mapping[str, PPoly]]
) -> Iterator[tuple[SwitchRule, list[Switch]]]:
    """Each rule, with the switches that it counts in the `steps` of each phase's controls.

    A control keeps its value through the phases that lack it.
    """
    for rule, span in rule_spans(phases):
        name, found = rule.control, list[Switch]()
        control = next(u for u in phases[span[0]].integers if u.name == name)
        before, same = control.in_force, _SAME * np.abs(control.values or 0.0).max()
        if control.linked:
            before = steps[span[0] - 1][name].c[0, -1] if name in steps[span[0] - 1] else math.inf
        for k in span:
            values = steps[k][name].c[0]
            moves = np.diff(values, prepend=values[0] if before is None else before)
            found += [Switch(k, time) for time in steps[k][name].x[:-1][abs(moves) > same].tolist()]
            before = values[-1]
        yield rule, found
