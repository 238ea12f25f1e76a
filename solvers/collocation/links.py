"""Segments and the links between them, assembled into one nonlinear program.

A chain of segments is phases, a tree is scenarios that branch, and segments that share only
parameters are several experiments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from ...formulations.terms import Constraint
from ..dae.corners import solve_nlp
from ..nlp.assembly import Nlp
from ..nlp.relaxation import DEPENDENT, Relaxation
from ..problem.forms import without_interior
from .segment import Iterate, Segment


@dataclass(frozen=True, eq=False)
class Link:
    """The variables `names` of the segment `after` equal `values` of the segment `before`.

    `values` are expressions of its point, by default the variables of the same names. They are
    read at its "end", or at its "start", and tie the start of `after`. Controls on equal meshes
    can be tied "throughout". Whatever is tied must be a decision, as a free initial state is.
    """

    before: Segment
    after: Segment
    names: Sequence[str]
    at: Literal["end", "start", "throughout"] = "end"
    values: ca.SX | None = None
    key: Any = None  # equal for links with equal values, which then share a kernel


def solve_linked(
    segments: Sequence[Segment],
    links: Sequence[Link],
    options: Mapping[str, Any],
    threshold: float = DEPENDENT,
    gain: float | None = None,
) -> list[Iterate]:
    """What IPOPT, under `options`, finds for each of the segments of one nonlinear program.

    The `threshold` is that of `Relaxation`, and the `gain` that of `assemble`.
    """
    nlp, options = assemble(segments, links, gain), {"bound_relax_factor": 0.0} | dict(options)
    result = Relaxation(nlp, options, solve_nlp, threshold).solve(*_degenerate_rows(segments))
    return [segment.read(result) for segment in segments]


def _degenerate_rows(segments: Sequence[Segment]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of equalities other than a path's, and those of constraints without an interior."""
    equalities, pinched = list[int](), list[int]()
    for segment in segments:
        tight = without_interior(segment.problem)
        for bound in segment.bounds if not segment.elastic else ():
            if bound.of in tight:
                pinched += bound.places.tolist()
            elif isinstance(bound.of, Constraint) and bound.of.over != "path" and bound.of.equality:
                equalities += bound.places.tolist()
    return np.array(list(dict.fromkeys(equalities)), dtype=int), np.array(pinched, dtype=int)


def assemble(
    segments: Sequence[Segment], links: Sequence[Link] = (), gain: float | None = None
) -> Nlp:
    """Complete the nonlinear program that the segments were built in.

    `gain` is how much the decisions can change the objective, by default the sum of the segments'.
    """
    nlp = segments[0].nlp
    # The barrier has a term for every node, so the objective must grow with their number.
    gain = gain or sum(1.0 if each.elastic else each.weight * each.scales.gain for each in segments)
    nlp.constraints.scale[0] = gain / sum(each.mesh.elements for each in segments)
    for link in links:
        before, after = link.before, link.after
        theirs, own = before.flat[[-1 if link.at == "end" else 0]], after.initial[None]
        if link.at == "throughout":
            theirs, own = (each.flat[each.mesh.decision_nodes] for each in (before, after))
        entries = [after.dynamics.index[name] for name in link.names]
        values = before.dynamics.named(link.names) if link.values is None else link.values
        rows = nlp.rows(0, 0, np.tile(after.scales.sizes[entries], (len(own), 1)))
        nlp.add_linear(rows, own[:, entries], -1.0)
        nlp.add(before.source.kernel(link.key or link, values), theirs, rows, 1.0)
    return nlp
