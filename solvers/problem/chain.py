"""Continuous problems that follow each other. A plain problem is a chain of one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ..functions import Evaluator, column
from ..simulation.runs import Run, SimulationInputs
from .ocp import ContinuousOcp


@dataclass(frozen=True, eq=False)
class Chain:
    """Phases in their order, under their `names`; a plain problem has none.

    Each is a problem on its own clock from zero. Whatever its `linkages` give it is `linked`, and
    also `free`, so that each phase can be solved or simulated alone. The objective is their sum.
    """

    phases: tuple[ContinuousOcp, ...]
    names: tuple[str, ...] = ()

    @property
    def sign(self) -> int:
        """One to minimise, and minus one to maximise."""
        return self.phases[0].sign

    def label(self, k: int, name: str) -> str:
        """What the whole calls something that phase k has for itself."""
        return f"{self.names[k]}.{name}" if self.names else name

    @cached_property
    def _linkages(self) -> list[list[tuple[int, list[int], Evaluator]]]:
        """For each phase and each source of its linkages: the entries that it gives, and how."""
        found = []
        for phase in self.phases:
            groups = []
            for source in sorted({each.source for each in phase.linkages}):
                own = [each for each in phase.linkages if each.source == source]
                entries = [phase.dynamics.index[each.target] for each in own]
                values = column([each.body for each in own])
                groups.append(
                    (source, entries, Evaluator(self.phases[source].dynamics.point, values))
                )
            found.append(groups)
        return found

    @cached_property
    def handed_on(self) -> list[list[ca.SX]]:
        """For each phase, the expressions that later ones take over from its end."""
        found: list[list[ca.SX]] = [[] for _ in self.phases]
        for each in (each for phase in self.phases for each in phase.linkages):
            found[each.source].append(each.body)
        return found

    def linked_values(self, k: int, runs: Sequence[Run]) -> dict[int, float]:
        """What phase k takes over from the `runs` of those before it, by its entry of the point."""
        found: dict[int, float] = {}
        for source, entries, evaluate in self._linkages[k]:
            found |= zip(entries, evaluate(runs[source].flat[-1]).tolist(), strict=True)
        return found

    def continued(
        self, k: int, runs: Sequence[Run], scenario: SimulationInputs
    ) -> SimulationInputs:
        """A scenario of phase k, with the states and parameters that the `runs` before it leave."""
        phase, values = self.phases[k], self.linked_values(k, runs)
        if not values:
            return scenario
        dynamics, start, constants = (
            phase.dynamics,
            scenario.start.copy(),
            scenario.parameters.copy(),
        )
        for entry, value in values.items():
            if entry < dynamics.x.stop:
                start[entry] = value
            elif entry >= dynamics.p.start:
                constants[entry - dynamics.p.start] = value
        controls = scenario.inputs[: len(dynamics.controls)]
        return phase.simulation_inputs(scenario.end, controls, constants, start)

    def inputs_in_force(self, k: int, runs: Sequence[Run]) -> dict[str, float]:
        """Where the `runs` before phase k leave the controls whose first moves count from there."""
        variables, values = self.phases[k].variables, self.linked_values(k, runs)
        return {variables[j].name: v for j, v in values.items() if variables[j].role == "control"}

    def after(self, k: int, runs: Sequence[Run], within_bounds: bool = False) -> ContinuousOcp:
        """Phase k with the values that the `runs` before it leave, in place of its own.

        For a guess, they are put `within_bounds`.
        """
        phase, values = self.phases[k], self.linked_values(k, runs)
        if not values:
            return phase
        variables = list(phase.variables)
        for entry, value in values.items():
            old = variables[entry]
            if within_bounds:
                value = (
                    float(np.clip(value, *(old.free or old.bounds)))
                    if np.isfinite(value)
                    else old.before_start
                )
            control = old.role == "control"
            variables[entry] = (
                replace(old, in_force=value) if control else replace(old, value=value)
            )
        return phase.with_numbers(dynamics=phase.dynamics.with_variables(variables))

    def march(self, run: Callable[[int, Sequence[Run]], Run]) -> list[Run]:
        """The `run(k, runs before)` of each phase in turn, up to the first that fails."""
        runs: list[Run] = []
        for k in range(len(self.phases)):
            runs.append(run(k, runs))
            if runs[-1].failure:
                break
        return runs

    def sketch(self, scenarios: Sequence[SimulationInputs]) -> list[Run]:
        """A rough simulation straight through the phases, under the controls of some scenarios."""
        return self.march(
            lambda k, runs: self.phases[k].integrator.sketch(self.continued(k, runs, scenarios[k]))
        )


def boundaries(runs: Sequence[Run]) -> np.ndarray:
    """When each of some phases starts, and when the last ends."""
    return np.cumsum([0.0, *(run.edges[-1] for run in runs)])


def as_chain(problem: ContinuousOcp | Chain) -> Chain:
    """A chain as it is, or a plain problem as a chain of one."""
    return problem if isinstance(problem, Chain) else Chain((problem,))
