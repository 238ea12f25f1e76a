"""Choosing a problem's mesh, and having Pyomo.DAE put it on a copy of the process."""

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from ...models.declare import time_set
from ...models.process import clock
from ...timeseries import names
from ...timeseries.errors import ModelError
from ..collocation import Direct, first_mesh
from ..mesh import Mesh
from ..terms import Terms


def mesh_for(method: Direct, terms: Terms) -> Mesh:
    """The method's first mesh, with constant controls if any is an integer."""
    _require_fixed_lags(terms)
    mesh = first_mesh(method, terms)
    for control in terms.integers[:1]:
        if method.controls not in (None, "constant"):
            raise ModelError(
                f"'{control.name}' takes only some values, so it cannot be discretised with "
                f"controls='{method.controls}'. Leave that out, for constant controls."
            )
        mesh = replace(mesh, controls="constant")
    return mesh


def _require_fixed_lags(terms: Terms) -> None:
    """Refuse a delay that goes round a cycle, or whose reach the decisions would move."""
    for delay in terms.with_role("delay"):
        if delay.cyclic:
            raise ModelError(
                f"The delay '{delay.name}' is periodic, so it cannot be discretised. Use ocp.solve."
            )
        if delay.length and terms.structure.variables[delay.length].free:
            raise ModelError(
                f"The length of '{delay.name}' is free, so it cannot be discretised. "
                f"Fix '{delay.length}', or use ocp.solve."
            )
    for delay in terms.delayed_controls if terms.horizon.free else ():
        raise ModelError(
            f"'{delay.name}' delays a control, which cannot be discretised on a free horizon. "
            "Fix the horizon, or solve with ocp.ICRS()."
        )
    for delay in terms.delayed_states if terms.horizon.free else ():
        raise ModelError(
            f"'{delay.name}' delays '{delay.source}', which cannot be discretised on a free "
            "horizon. Fix the horizon, or model the delay as a chain of states."
        )


def remove_rules(model: Any) -> list[tuple]:
    """Take out the constraints and the expressions over time. Returns those to put back."""
    removed = []
    for component in list(model.component_objects((pyo.Constraint, pyo.Expression))):
        timed = names.time_position(component) is not None
        if component.ctype is pyo.Expression:
            if not timed or component is clock(model) or component.local_name.startswith("_"):
                continue
        elif not any(isinstance(data.expr, EqualityExpression) for data in component.values()):
            timed = False  # inequalities return as the problem's constraints
        block = component.parent_block()
        if timed:
            sets = list(component.index_set().subsets())
            removed.append((block, component.local_name, component.ctype, sets))
        block.del_component(component)
    return removed


def apply_collocation(model: Any, mesh: Mesh) -> None:
    """Give `m.t` the mesh's points, and each derivative its equations."""
    for edge in mesh.edges[1:-1].tolist():
        time_set(model).add(edge)
    # Pyomo notes the element edges only when it places them itself.
    time_set(model)._fe = list(time_set(model))
    time_set(model).set_changed(True)
    kind = "collocation"
    settings = {"ncp": mesh.points, "scheme": f"LAGRANGE-{mesh.scheme.upper()}"}
    if mesh.scheme == "euler":
        kind, settings = "finite_difference", {"scheme": "FORWARD"}
    pyo.TransformationFactory(f"dae.{kind}").apply_to(model, nfe=mesh.elements, **settings)
    if len(time_set(model)) != mesh.elements * (len(mesh.nodes) - 1) + 1:
        raise ModelError("Pyomo.DAE rounds time points to six digits. Use fewer elements.")
