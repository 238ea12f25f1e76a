"""A problem as the search integrates it: its phases in turn, into one outcome."""

import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..problem.chain import Chain
from ..problem.scaling import Scales
from ..simulation.runs import SimulationInputs
from .compiled.adaptive import search_adaptively
from .compiled.grid import Grid
from .compiled.paper import search_as_published
from .compiled.trials import CURRENT, Search
from .lines import new_search
from .phase import PhaseModel, Place, Sundials, uncompilable
from .settings import SearchSettings


class Shots(tuple):
    """For each phase a `Shot`, or else `Sundials`."""

    @cached_property
    def packed(self) -> Any:
        """As compiled code takes them."""
        from .compiled.machine import Packed

        return Packed(self)


class Plant:
    """The `models` of all phases. `fallback` says why they are not compiled, or is None.

    An outcome is the objective, the excess of each constraint but those on paths, each phase's
    excesses on its paths up to each of its stops, and last that of the rates and rules.
    """

    def __init__(self, chain: Chain, settings: SearchSettings) -> None:
        self.chain, self._rules = chain, settings.rules
        self.tolerance = float(settings.tolerance)
        links = _links(chain)
        self._targets = [np.array([t for _, t in own], np.int64).reshape(-1, 2) for own in links]
        self.models = [
            PhaseModel(phase, [body for body, _ in own], self.tolerance)
            for phase, own in zip(chain.phases, links, strict=True)
        ]
        self._place_constraints()
        began = time.perf_counter()
        self.fallback = next(filter(None, map(uncompilable, chain.phases)), None) or self._compile()
        self.compile_seconds = time.perf_counter() - began

    def _compile(self) -> str | None:
        """Returns why it could not."""
        try:
            from .compiled import machine
        except ImportError as error:
            return f"numba cannot be imported ({error})"
        self._run_compiled = machine.run_compiled
        try:
            for model in self.models:
                model.compile(machine.compile_model)
        except machine.CompileError as error:
            return str(error)
        return None

    def _place_constraints(self) -> None:
        """Give each other constraint its entry. A budget of the whole has one for all phases."""
        entries: dict[tuple, int] = {}
        self._slots, self._holders = list[np.ndarray](), list[tuple[int, int]]()
        for number, model in enumerate(self.models):
            slots = []
            for j, (k, sign, _) in enumerate(model.others):
                constraint = model.problem.all_constraints[k]
                key = (constraint.name, sign) if constraint.whole else (number, k, sign)
                if key in entries:  # the sum has its bound already
                    model.others[j] = k, sign, 0.0
                else:
                    self._holders.append((number, k))
                slots.append(entries.setdefault(key, len(self._holders)))
            self._slots.append(np.array(slots, dtype=np.int64))

    @property
    def stops(self) -> list[np.ndarray]:
        """Those of each phase, as shares of its duration."""
        return [model.stops for model in self.models]

    def _cells(self, stops: Sequence[np.ndarray]) -> list[int]:
        """Where each phase's path excesses begin in an outcome, and where the last end."""
        sizes = [len(model.paths) * len(own) for model, own in zip(self.models, stops, strict=True)]
        return np.cumsum([1 + len(self._holders), *sizes]).tolist()

    def outcome_scales(self, scales: Sequence[Scales]) -> np.ndarray:
        """The size of each entry of an outcome."""
        found = [self.chain.sign * scales[0].gain]
        found += [scales[number].constraints[k] for number, k in self._holders]
        for model, own in zip(self.models, scales, strict=True):
            found += [own.constraints[k] for k, _, _ in model.paths] * len(model.stops)
        return np.array([*found, 1.0])

    def shots(
        self,
        scales: Sequence[Scales],
        starts: Sequence[np.ndarray],
        stiff: Sequence[bool],
        stops: Sequence[np.ndarray] = (),
    ) -> Shots:
        """The means to integrate points that are like one whose x and z begin at `starts`."""
        stops = stops or self.stops
        cells, found = self._cells(stops), list[Any]()
        for k, model in enumerate(self.models):
            given = Place(k, self._slots[k], cells[k], self._targets[k]), scales[k], starts[k]
            if self.fallback:
                found.append(Sundials(model, *given, stops[k]))
            else:
                found.append(model.shot(*given, stops[k], bool(stiff[k])))
        return Shots(found)

    def search(self, shots: Shots, grid: Grid, search: Search, rng: Any, until: int) -> None:
        """Search on until the evaluation count `until`."""
        function: Callable = search_as_published if self._rules else search_adaptively
        more = grid, search, rng, int(until), *[self._rules] * bool(self._rules)
        if self.fallback:
            with np.errstate(all="ignore"):  # as in machine code
                function(shots, *more)
        else:
            self._run_compiled(function, shots.packed, *more)

    def probe(self, shots: Shots, grid: Grid, point: np.ndarray, rng: Any) -> np.ndarray | None:
        """Integrate one point, which leaves its results in `shots`.

        Returns the point with what each phase has taken over, or None if it cannot be integrated.
        """
        outcomes = 1 + self._cells([shot.stops for shot in shots])[-1]
        search = new_search(grid, point, np.ones(outcomes))
        self.search(shots, grid, search, rng, 1)
        return None if search.state[0].failed else search.points[CURRENT]

    def scenarios(
        self, grid: Grid, point: np.ndarray, starts: Sequence[np.ndarray]
    ) -> list[SimulationInputs]:
        """What a point stands for in each phase, with the algebraics guessed as in `starts`."""
        return [
            model.scenario(grid, k, point, starts[k][model.problem.dynamics.z])
            for k, model in enumerate(self.models)
        ]


def _links(chain: Chain) -> list[list[tuple[Any, tuple[int, int]]]]:
    """For each phase, what later ones take over from it, each with its target in a `Shot`."""
    found: list[list] = [[] for _ in chain.phases]
    for k, phase in enumerate(chain.phases):
        dynamics = phase.dynamics
        for linkage in phase.linkages:
            entry = dynamics.index[linkage.target]
            entry += dynamics.x0.start * (entry < dynamics.x.stop)
            if entry >= dynamics.p.start:  # an input in force is read from the point
                found[linkage.source].append((linkage.body, (k, 1 + entry - dynamics.p.start)))
    return found
