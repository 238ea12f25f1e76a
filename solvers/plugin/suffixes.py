"""Scaling factors and multipliers, to and from Pyomo's suffixes.

Signs are those of IPOPT's AMPL interface: each multiplier is the derivative of the optimal
objective by the bound it belongs to, whether that objective is minimised or maximised.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.suffix import SuffixFinder

from ..nlp.assembly import Table
from ..nlp.ipopt import Result
from .errors import InputError
from .layout import Layout
from .parts import Parts


def scales(parts: Parts, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the variables and of the rows, from the suffix `scaling_factor`."""
    components = [*layout.variables, *parts.objectives, *layout.constraints]
    factors = _exported(parts, "scaling_factor", components)
    for component, factor in zip(components, factors.tolist(), strict=True):
        if not math.isfinite(factor) or (factor < 0 and hasattr(component, "sense")):
            raise InputError(
                f"The scaling factor of '{component.name}' is {factor}. Give a positive number."
            )
    sizes = 1 / np.where(factors == 0, 1.0, np.abs(factors))
    variables, rows = np.split(sizes, [len(layout.variables)])
    return variables, rows if parts.objectives else np.append(1.0, rows)


def warm_start(parts: Parts, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers of rows and bounds, from `dual`, `ipopt_zL_in` and `ipopt_zU_in`."""
    rows = _exported(parts, "dual", layout.constraints)
    lower = _exported(parts, "ipopt_zL_in", layout.variables)
    upper = _exported(parts, "ipopt_zU_in", layout.variables)
    return np.append(1.0, -parts.sign * rows), -parts.sign * (lower + upper)


def multipliers(
    parts: Parts, layout: Layout, result: Result, bounds: Table
) -> dict[str, list[tuple[Any, float]]]:
    """Components with their multipliers, under the name of each suffix that can import them."""
    duals = (-parts.sign * result.row_multipliers[1:]).tolist()
    by_id = dict(zip(map(id, layout.constraints), duals, strict=True))
    # CasADi reports the upper bound's multiplier less the lower bound's.
    net = result.bound_multipliers

    def pairs(values: np.ndarray, wanted: np.ndarray) -> list[tuple[Any, float]]:
        signed = (-parts.sign * values).tolist()
        return [(layout.variables[i], signed[i]) for i in np.flatnonzero(wanted).tolist()]

    return {
        "dual": [(part, by_id.get(id(part), 0.0)) for part in parts.constraints],
        "rc": pairs(net, np.ones_like(net)),
        "ipopt_zL_out": pairs(np.minimum(net, 0), np.isfinite(bounds.lower)),
        "ipopt_zU_out": pairs(np.maximum(net, 0), np.isfinite(bounds.upper)),
    }


def _exported(parts: Parts, name: str, components: Sequence[Any]) -> np.ndarray:
    """Each component's entry, or else its container's, or else its block's default, or else 0."""
    suffixes = [suffix for suffix in parts.suffixes if suffix.local_name == name]
    entries = ComponentMap()
    for suffix in reversed(suffixes):
        if suffix.export_enabled():
            entries.update(suffix.items())
    if not entries:
        return np.zeros(len(components))
    defaults = SuffixFinder(name, 0.0, parts.block) if None in entries else None

    def find(component: Any) -> float:
        if component in entries:
            return entries[component]
        if defaults:
            return defaults.find(component)
        kernel = not hasattr(component, "parent_component")
        return entries.get(component.parent if kernel else component.parent_component(), 0.0)

    return np.array([find(component) or 0.0 for component in components], dtype=float)
