"""The result of a solve."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ...timeseries import archive, curves
from ...timeseries.trajectory import Phase, Trajectory
from ..dae.dynamics import Dynamics
from ..dae.switches import Switches
from ..functions import finite
from ..simulation.integrator import Integrator
from ..simulation.runs import Run, named_expressions, to_trajectory
from .answer import Answer
from .check import Check, failed_check
from .ocp import ContinuousOcp

# The statuses of a method that did all it set out to do.
FINISHED = ("optimal", "acceptable", "finished")
# Those of one that was stopped.
STOPPED = ("time_limit", "interrupted")
UNCHECKED = failed_check("The time limit passed before it could finish.")


@archive.saved
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Trajectory):
    """An optimal trajectory, with its objective and the result of checking it by simulation.

    `costs` holds each block's part of the objective, `decisions` each free parameter and
    initial value, and `mesh` the times between which the method worked. After collocation,
    `sensitivities` holds the objective's derivative by each parameter and bound, and "costate.x",
    "hamiltonian" and "sensitivity.k" can be sampled and plotted. `phases` holds each phase's own
    trajectory. With integer controls, `relaxed` is the objective without that restriction.
    """

    objective: float
    status: str
    method: str
    check: Check
    costs: Mapping[str, float]
    decisions: Mapping[str, float]
    mesh: np.ndarray
    statistics: Mapping[str, Any]
    sensitivities: Mapping[str, float] = field(default_factory=dict)
    phases: Mapping[str, Phase] = field(default_factory=dict)
    relaxed: float | None = None

    @property
    def verified(self) -> bool:
        """Whether the method finished and the check passed. A better optimum may still exist."""
        return self.status in FINISHED and self.check.passed

    @property
    def rivals(self) -> tuple[float, ...]:
        """The objectives of the other local optima that were found, roughly, the best first."""
        return tuple(self.statistics.get("rivals", ()))

    def summary(self) -> dict[str, Any]:
        """The result without its trajectory, as plain numbers and text."""
        plain = {n: getattr(self, n) for n in ("objective", "verified", "status", "method")}
        plain |= {"seconds": self.statistics["seconds"], "final_time": self.final_time}
        plain |= {n: dict(getattr(self, n)) for n in ("costs", "decisions", "sensitivities")}
        if self.phases:
            plain["phases"] = {
                name: {"start_time": phase.start_time, "final_time": phase.final_time}
                for name, phase in self.phases.items()
            }
        plain |= {} if self.relaxed is None else {"relaxed": self.relaxed}
        return plain | {"check": asdict(self.check), "statistics": dict(self.statistics)}

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("objective", f"{self.objective:.7g}")]
        if len(self.costs) > 1:
            rows += [(f"  {name}", f"{value:.7g}") for name, value in self.costs.items()]
        if self.relaxed is not None:
            rows.append(("relaxed", f"{self.relaxed:.7g}, if the controls were continuous"))
        rows.append(("final time", f"{self.final_time:.7g} {self.time_units}".strip()))
        for name, phase in self.phases.items():
            # A phase that has vanished is left a trace of time.
            lasts = phase.duration * (phase.duration > 1e-6 * self.final_time)
            rows.append((f"  {name}", f"lasts {lasts:.7g}, from {phase.start_time:.7g}"))
        rows += [(name, f"{value:.7g}") for name, value in self.decisions.items()]
        rows.append(("status", f"{self.status}, {'' if self.verified else 'NOT '}verified"))
        unchecked = self.check.failure == UNCHECKED.failure
        rows.append(("check", "not made, for lack of time" if unchecked else str(self.check)))
        if self.rivals:
            values = ", ".join(f"{value:.5g}" for value in self.rivals)
            rows.append(("rivals", f"other starts led to local optima near {values}"))
        effort = f"{self.statistics['description']}; {self.statistics['seconds']:.2f} s"
        rows.append(("method", f"{self.method}: {effort}"))
        return rows

    def __repr__(self) -> str:
        return (
            f"Solution(objective={self.objective:.7g}, status={self.status!r}, "
            f"verified={self.verified})"
        )


def make_solution(
    problem: ContinuousOcp, answer: Answer, times: np.ndarray, **report: Any
) -> Solution:
    """An answer under the user's names, shown at `times` and at its edges.

    `report` holds its status, method, check and statistics.
    """
    dynamics, scenario = problem.dynamics, answer.run.scenario
    times = curves.merge(np.append(times, answer.edges), answer.edges[-1])
    trajectory = to_trajectory(dynamics, _with_own_switches(dynamics, answer.run), times)
    free = [p.name for p in dynamics.parameters if p.free and not p.linked]
    decisions = {name: trajectory.parameters[name] for name in free}
    for state, value in zip(dynamics.states, scenario.start.tolist(), strict=False):
        if state.free and not state.linked:
            decisions[f"{state.name}(0)"] = value
    report |= {"objective": answer.objective, "costs": answer.costs, "mesh": answer.edges}
    return Solution(**vars(trajectory), **report, decisions=decisions)


def _with_own_switches(dynamics: Dynamics, run: Run) -> Run:
    """The run with an edge wherever a named expression switches, as no term need use it."""
    named = named_expressions(dynamics).expressions
    if not len(Switches(dynamics.point, named)):
        return run
    integrator = Integrator(dynamics, named)
    found = integrator.retrace(run, integrator.sizes(finite(run.flat), run.edges[-1]))
    return run if found.failure else found
