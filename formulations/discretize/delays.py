"""Which delays a Pyomo model can have, and where a delayed state is read."""

import numpy as np

from ...models.structure import Variable
from ...timeseries import curves
from ...timeseries.errors import ModelError
from ..mesh import Mesh
from ..terms import Terms


def require_fixed_lags(terms: Terms) -> None:
    """Refuse a delay for which the decisions choose the element that it reads."""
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


def earlier(mesh: Mesh, source: Variable, lag: float, node: int) -> dict[int, float]:
    """The weights of the nodes that give a state or an algebraic `lag` before a node.

    There are none before the start. At an edge, a node sees its own element's side.
    """
    size = len(mesh.nodes)
    middle = mesh.edges[node // size : node // size + 2].mean()
    if middle < lag:
        return {}
    time = mesh.times.flat[node]
    seen = time - lag + 1e-6 * (middle - time)
    element = int(np.searchsorted(mesh.edges[1:-1], seen))
    start, end = mesh.edges[element : element + 2]
    used = np.arange(size)[slice(mesh.points + 1) if source.role == "state" else mesh.collocated]
    (weights,) = curves.lagrange(mesh.nodes[used], np.array([(time - lag - start) / (end - start)]))
    kept = np.abs(weights) > 1e-12
    return dict(zip((element * size + used[kept]).tolist(), weights[kept].tolist(), strict=True))
