"""The meshes, the segments and the iterates of all phases of a chain, taken together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...formulations.mesh import Mesh
from ..functions import column
from ..nlp.assembly import Nlp
from ..nlp.ipopt import Result
from ..nlp.relaxation import DEPENDENT
from ..problem.answer import Answer
from ..problem.scaling import Scales
from ..simulation.runs import Run
from .links import Link, solve_linked
from .segment import Iterate, Segment
from .transcription import Transcription


class Meshes(tuple[Mesh, ...]):
    """A mesh for each phase."""

    @property
    def elements(self) -> int:
        """Those of all."""
        return sum(mesh.elements for mesh in self)

    @property
    def controls(self) -> list[str]:
        """The form of each phase's controls."""
        return [mesh.controls for mesh in self]

    @property
    def samples(self) -> list[np.ndarray]:
        """The ends of each phase's control intervals."""
        return [mesh.knots[1:] for mesh in self]

    def with_controls(self, forms: Iterable[str]) -> "Meshes":
        """The meshes with other forms of the controls."""
        return Meshes(replace(mesh, controls=form) for mesh, form in zip(self, forms, strict=True))

    def split(self, parts: np.ndarray | int) -> "Meshes":
        """As `Mesh.split`, with the pieces counted on through the phases."""
        ends = np.cumsum([len(mesh.cuts) - 1 for mesh in self])
        each = np.split(np.broadcast_to(parts, ends[-1]), ends[:-1])
        return Meshes(map(Mesh.split, self, each))


class Iterates(tuple[Iterate, ...]):
    """One solve of a chain, with an iterate for each phase."""

    @property
    def result(self) -> Result:
        """IPOPT's, for the whole."""
        return self[0].result

    @property
    def objective(self) -> float:
        """That of the whole."""
        return sum(each.answer.objective for each in self)

    @property
    def answers(self) -> list[Answer]:
        """Each phase's."""
        return [each.answer for each in self]

    @property
    def runs(self) -> list[Run]:
        """Each phase's trajectory."""
        return [each.answer.run for each in self]

    @property
    def meshes(self) -> Meshes:
        """As switches left them."""
        return Meshes(each.mesh for each in self)


def segments_of(
    sources: Sequence[Transcription],
    meshes: Sequence[Mesh],
    guesses: Sequence[Run],
    scales: Sequence[Scales],
    elastic: bool = False,
) -> list[Segment]:
    """A segment for each phase, in one new program."""
    nlp, parts = Nlp(), zip(sources, meshes, guesses, scales, strict=True)
    return [Segment(nlp, *part, elastic=elastic) for part in parts]


def solve_chained(
    segments: Sequence[Segment], options: Mapping[str, Any], threshold: float = DEPENDENT
) -> Iterates:
    """As `solve_linked`, for the segments of phases with the links that their problems have."""
    gain = 1.0 if segments[0].elastic else segments[0].scales.gain
    return Iterates(solve_linked(segments, links_of(segments), options, threshold, gain))


def links_of(segments: Sequence[Segment]) -> list[Link]:
    """The links that the problems of some phases' segments have."""
    links = []
    for k, after in enumerate(segments):
        linkages = after.problem.linkages
        for source in sorted({each.source for each in linkages}):
            own = [each for each in linkages if each.source == source]
            names, values = [each.target for each in own], column([each.body for each in own])
            values = segments[source].source.held(values, "final")
            links.append(Link(segments[source], after, names, "end", values, key=("link", k)))
    return links
