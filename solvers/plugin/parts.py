"""The active parts of a block."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock
from pyomo.repn.util import categorize_valid_components

from .errors import InputError

_UNDERSTOOD = {pyo.Block, pyo.Var, pyo.Param, pyo.Constraint, pyo.Objective}
_UNDERSTOOD |= {pyo.Expression, pyo.ExternalFunction}
_REMEDIES = {
    "Arc": "Apply the transformation network.expand_arcs",
    "Complementarity": "Apply a transformation such as mpec.simple_nonlinear",
}


@dataclass(frozen=True)
class Parts:
    """What a solve reads from a block. `objectives` holds one at most."""

    block: Any
    objectives: list[Any]
    constraints: list[Any]
    suffixes: list[Any]  # those of outer blocks come first

    @property
    def sign(self) -> float:
        """The factor that makes the objective one to minimise."""
        return -1.0 if any(part.sense == pyo.maximize for part in self.objectives) else 1.0


def read_parts(block: Any) -> Parts:
    """Collect the active parts, and refuse those that IPOPT cannot honour."""
    if not isinstance(block, BlockData | IBlock):
        raise InputError(
            f"The solver was given {type(block).__name__} '{block}'. "
            "Pass a Pyomo model or a single block."
        )
    if isinstance(block, BlockData) and not block.is_constructed():
        raise InputError(f"'{block.name}' is not constructed. Solve its create_instance().")
    holders, unknown = categorize_valid_components(
        block, active=True, valid=_UNDERSTOOD, targets={pyo.Suffix}
    )
    for kind, components in unknown.items():
        remedy = _REMEDIES.get(kind.__name__, "Reformulate it with continuous variables")
        raise InputError(
            f"'{components[0].name}' is an active {kind.__name__}, which IPOPT cannot honour. "
            f"{remedy}, or deactivate it."
        )
    objectives = _active(block, pyo.Objective)
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives)
        raise InputError(f"Several objectives are active: {names}. Deactivate all but one.")
    suffixes = [
        suffix
        for holder in holders[pyo.Suffix]
        for suffix in holder.component_objects(pyo.Suffix, active=True, descend_into=False)
    ]
    for suffix in suffixes:
        if suffix.local_name == "sosno" and suffix.export_enabled() and any(suffix.values()):
            raise InputError(
                f"The suffix '{suffix.name}' declares special ordered sets, which IPOPT cannot "
                "honour. Reformulate them with continuous variables, or deactivate it."
            )
    return Parts(block, objectives, _active(block, pyo.Constraint), suffixes)


def _active(block: Any, kind: type) -> list[Any]:
    # A Reference shows a component a second time.
    found = block.component_data_objects(kind, active=True)
    return list({id(part): part for part in found}.values())
