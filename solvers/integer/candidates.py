"""Sequences that are worth solving for, from models of the problem near a reference."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from ..collocation.chained import Meshes
from ..collocation.multistart import Optimum
from ..collocation.transcription import Transcription
from ..problem.chain import Chain, boundaries
from .layout import Layout
from .linearised import Linearised
from .prediction import Prediction, Stepper
from .sequences import Found, evaluator, improve, search
from .uses import discrete, free_times, without_moves

# A search takes about so many microseconds. It is a count and no time, so that a solve repeats.
_WORK = 600_000
_NARROWEST, _WIDEST = 8, 5000
# Of the objective's scale: what a violation of a constraint's whole size costs, where other
# decisions may mend it, and what a free switch costs, so that ties go to fewer of them.
_PENALTY, _RELUCTANCE = 10.0, 1e-6


class Models:
    """The models of one chain, on the `meshes` of its collocation. They are scaled for `first`."""

    def __init__(self, chain: Chain, meshes: Meshes, first: Optimum) -> None:
        self.chain, self.meshes, self.first = chain, meshes, first
        self.discrete = discrete(chain)
        # Whether a simulation of a sequence tells all about it, to within the steps' small error.
        rough = any(p.delayed_states or len(p.integrator.switches) for p in chain.phases)
        self.exact = self.discrete and not rough

    @cached_property
    def steppers(self) -> list[Stepper]:
        """Those of the phases."""
        total = boundaries(self.first.iterates.runs)[-1]
        return [Stepper(self.chain, k, self.first, total) for k in range(len(self.meshes))]

    @cached_property
    def _sources(self) -> list[Transcription]:
        return [Transcription(without_moves(phase)) for phase in self.chain.phases]

    def linearised(self, layout: Layout, reference: Optimum) -> Linearised:
        """The linear model, on elements that are short enough for the process, within reason."""
        meshes = []
        for mesh, stepper, edges in zip(self.meshes, self.steppers, layout.edges, strict=True):
            parts = np.ceil(np.diff(mesh.cuts) * edges[-1] / (4 * stepper.longest))
            meshes.append(mesh.split(parts.clip(1, max(200 // len(parts), 1)).astype(int)))
        return Linearised(layout, self._sources, meshes, reference.scales)

    def predicted(
        self,
        layout: Layout,
        reference: Optimum,
        reach: float = 0.0,
        strict: bool = False,
        effort: float = 1.0,
        without: Collection[str] = (),
        window: float = math.inf,
    ) -> Found | None:
        """What a search by simulation finds, unless it would be too slow. See `Prediction`.

        If it is `strict`, it does not count on other decisions to mend a violation.
        """
        gain = reference.scales.gain
        reluctance = _RELUCTANCE * gain * any(map(free_times, self.chain.phases))
        model = Prediction(layout, self.steppers, reference, reach, reluctance, without)
        width = effort * _WORK / model.work
        if width < _NARROWEST / 4:
            return None
        penalty = math.inf if strict or self.discrete else _PENALTY * gain
        width = int(np.clip(width, _NARROWEST, effort * _WIDEST))
        found = search(model.grid, model.advance, model.start, width, model.guide, penalty, window)
        if self.discrete and len(found.costs) and not found.complete and not without:
            evaluate = evaluator(model.advance, model.start)
            near = improve(model.grid, evaluate, found.sequences[0], 6, width)
            both = [np.concatenate(pair) for pair in zip(near[:3], found[:3], strict=True)]
            found = Found(both[0], both[1], both[2])
        return found._replace(sequences=found.sequences[..., : len(layout.names)])

    def promising(self, found: Found, gain: float) -> Sequence[np.ndarray]:
        """A search's sequences, those first that are best for some price on violations."""
        if self.discrete:
            return found.sequences[found.violations < 1e-4]  # type: ignore[return-value]
        prices = _PENALTY * gain * np.array([1.0, 1e3, 0.03])
        ranks = np.argsort(found.costs + prices[:, None] * found.violations, kind="stable")
        return found.sequences[ranks.T.ravel()[:600]]  # type: ignore[return-value]

    def neighbours(self, layout: Layout, reference: Optimum, sequence: np.ndarray) -> np.ndarray:
        """The sequences near one, in the order that a simulation suggests."""
        model = Prediction(layout, self.steppers, reference, 0.0)
        stack = layout.grid.neighbours(sequence, 400)
        if not len(stack):
            return stack
        costs, violations = evaluator(model.advance, model.start)(stack)
        costs += layout.grid.judge(stack)[1] + 0.03 * _PENALTY * reference.scales.gain * violations
        return stack[np.argsort(costs, kind="stable")]
