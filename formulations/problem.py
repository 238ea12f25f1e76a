"""The optimal-control problem: a process, a horizon and named blocks."""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from ..models.process import Process, require_process
from ..models.roles import Free
from ..models.structure import Structure
from ..timeseries.bounds import varies
from ..timeseries.errors import ModelError, optional, positive, whole
from ..timeseries.trajectory import Trajectory
from .blocks import Block
from .collocation import Direct
from .discretize import discretize
from .terms import Horizon, Terms


class OptimalControl:
    """A process over a horizon. Attach costs and constraints as attributes.

    `horizon` is a number or `Free`. Given `intervals`, the controls change only at the ends of
    that many equal intervals, whichever method solves the problem.
    """

    process: Process
    horizon: float | Free
    sense: Any
    intervals: int | None

    def __init__(
        self,
        process: Process,
        horizon: float | Free,
        sense: Any = pyo.minimize,
        *,
        intervals: int | None = None,
    ) -> None:
        self.process, self.horizon, self.sense, self.intervals = process, horizon, sense, intervals

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Block) and (name in _SETTINGS or hasattr(OptimalControl, name)):
            raise ModelError(f"'{name}' is a reserved name in a problem. Choose another name.")
        if name in _SETTINGS:
            _SETTINGS[name](value)
        elif not isinstance(value, Block):
            raise ModelError(
                f"'{name}' is not a cost or constraint block. Attach one such as "
                "ocp.IntegralCost(rule) or ocp.PathConstraint(rule); variables go in the process."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        blocks = ", ".join(f"{name}: {type(b).__name__}" for name, b in self.blocks.items())
        return f"OptimalControl(horizon={self.horizon}; {blocks or 'no blocks'})"

    @property
    def blocks(self) -> dict[str, Block]:
        """The attached blocks, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Block)}

    def discretize(
        self, method: Direct | None = None, guess: Trajectory | None = None
    ) -> pyo.ConcreteModel:
        """A plain Pyomo model of the problem, discretised by `dae.collocation`.

        Its variables start from `guess`, such as a simulation, or else from their own guesses.
        """
        return discretize(read(self), method or Direct(), guess)


def read(problem: OptimalControl, receding: bool = False, offsets: bool = False) -> Terms:
    """The problem as it stands now, reduced to its terms; for a controller if `receding`."""
    if not isinstance(problem, OptimalControl):
        raise ModelError(
            f"Expected a problem, not {type(problem).__name__}. "
            "Make one with ocp.OptimalControl(process, horizon)."
        )
    structure = Structure(problem.process)
    terms = Terms(structure, _horizon(problem.horizon), _sign(problem.sense), problem.intervals)
    if receding:
        terms.recede(offsets)
    for state in structure.with_role("state"):
        if state.value is None:
            raise ModelError(
                f"The state '{state.name}' has no initial value. "
                "Write ocp.State(initial=...) with a number or ocp.Free(lower, upper)."
            )
    for variable in list(structure.variables.values()):
        if varies(variable.signal_bounds):
            terms.bound(variable)
    for relation in structure.inequalities:
        terms.constrain(relation, "path")
    for relation in structure.conditions:
        terms.constrain(relation, "final")
    for name, block in problem.blocks.items():
        block.add_to(terms, name)
    if not (terms.costs or terms.penalties or terms.constraints):
        raise ModelError(
            "The problem has no cost. Attach one, as in problem.cost = ocp.IntegralCost(rule)."
        )
    return terms


def _horizon(horizon: Any) -> Horizon:
    if isinstance(horizon, tuple | list):
        raise ModelError(f"The horizon is {horizon}. Give a number, or ocp.Free(lower, upper).")
    if not isinstance(horizon, Free):
        end = positive(horizon, "The horizon")
        return Horizon(end, end, end)
    lower, upper, guess = horizon.resolve("the horizon", (0.0, math.inf))
    guess = guess or min(1.0, positive(min(upper, 1.0), "The upper bound of the horizon"))
    # A horizon of zero length has no time scale to solve on.
    return Horizon(lower or 1e-6 * guess, upper, guess)


def _sign(sense: Any) -> int:
    if sense in (pyo.minimize, "minimize"):
        return 1
    if sense in (pyo.maximize, "maximize"):
        return -1
    raise ModelError(f"The sense is {sense!r}. Give pyo.minimize or pyo.maximize.")


_SETTINGS: dict[str, Callable] = {
    "process": require_process,
    "horizon": _horizon,
    "sense": _sign,
    "intervals": lambda count: optional(whole, count, "The number of intervals"),
}
