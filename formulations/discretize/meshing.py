"""Choosing a problem's mesh, and having Pyomo.DAE put it on a copy of the process."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression

from ...models.declare import time_set
from ...models.process import clock
from ...timeseries import curves, names
from ...timeseries.errors import ModelError
from ..collocation import Direct, first_mesh
from ..mesh import Mesh
from ..terms import Terms

# Pyomo.DAE rounds time points to six digits, so an element needs about this length.
_SHORTEST = 1e-4


def mesh_for(method: Direct, terms: Terms) -> Mesh:
    """The method's first mesh, made fit for delayed states and integer controls."""
    mesh = first_mesh(method, terms)
    for lag in {delay.delay / terms.horizon.guess for delay in terms.delayed_states}:
        # It bends where the knots arrive, and the start echoes, one derivative higher each time.
        mesh = replace(mesh, lags=tuple(sorted({lag, *mesh.lags})))
        echoes = curves.merge(lag * np.arange(2, mesh.points + 1), 1.0, _SHORTEST)
        echoes = echoes[curves.distance(echoes, mesh.edges) > _SHORTEST]
        mesh = replace(mesh, switches=np.union1d(mesh.switches, echoes))
    for control in terms.integers[:1]:
        if method.controls not in (None, "constant"):
            raise ModelError(
                f"'{control.name}' takes only some values, so it cannot be discretised with "
                f"controls='{method.controls}'. Leave that out, for constant controls."
            )
        mesh = replace(mesh, controls="constant")
    return mesh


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
