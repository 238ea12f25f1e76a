"""The optimal-control problem: a process, a horizon and named blocks."""

import copy
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self
from weakref import WeakSet

import pyomo.environ as pyo

from ..models.closures import Attachment
from ..models.process import Process, require_process
from ..models.roles import Free
from ..models.structure import Structure
from ..timeseries.bounds import varies
from ..timeseries.errors import ModelError, optional, positive, warn, whole
from ..timeseries.trajectory import Trajectory
from .blocks import Block
from .collocation import Direct
from .discretize.model import discretize
from .terms import Horizon, Terms

# The attachments of all problems, since a loop may make a problem in each pass.
_ATTACHED: WeakSet[Attachment] = WeakSet()
_LOCK = threading.Lock()


def read_horizon(horizon: Any, least: float = 1e-6) -> Horizon:
    """The range of a horizon. One that may be zero gets the share `least` of its guess."""
    if isinstance(horizon, tuple | list):
        raise ModelError(f"The horizon is {horizon}. Give a number, or ocp.Free(lower, upper).")
    if not isinstance(horizon, Free):
        end = positive(horizon, "The horizon")
        return Horizon(end, end, end)
    lower, upper, guess = horizon.resolve("the horizon", (0.0, math.inf))
    guess = guess or min(1.0, positive(min(upper, 1.0), "The upper bound of the horizon"))
    # A horizon of zero length has no time scale to solve on.
    return Horizon(lower or least * guess, upper, guess)


def read_sign(sense: Any) -> int:
    """One to minimise, and minus one to maximise."""
    if sense in (pyo.minimize, "minimize"):
        return 1
    if sense in (pyo.maximize, "maximize"):
        return -1
    raise ModelError(f"The sense is {sense!r}. Give pyo.minimize or pyo.maximize.")


def refuse_class(name: str, value: Any) -> None:
    """Raise `ModelError` for a block's class, written without its brackets."""
    if isinstance(value, type) and issubclass(value, Block):
        kind = value.__name__
        raise ModelError(f"'{name}' is the class {kind}. Call it, as in ocp.{kind}(...).")


class Problem:
    """Holds blocks as attributes, beside some settings. Each setting has its own check."""

    _settings: ClassVar[Mapping[str, Callable]]
    _attached: Mapping[str, Attachment] = MappingProxyType({})

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Block):
            self._require_unreserved(name)
        if name in self._settings:
            self._settings[name](value)
        elif not isinstance(value, Block):
            refuse_class(name, value)
            if isinstance(value, Problem):
                raise ModelError(
                    f"'{name}' is a problem, not a block. To run one after another, assign both "
                    "to an ocp.Phases()."
                )
            raise ModelError(
                f"'{name}' is not a cost or constraint block. Attach one such as "
                "ocp.IntegralCost(rule) or ocp.PathConstraint(rule); variables go in the process."
            )
        super().__setattr__(name, value)
        if isinstance(value, Block):
            attachment = Attachment(dict(getattr(value, "__dict__", {})))
            with _LOCK:
                _ATTACHED.add(attachment)
            vars(self)["_attached"] = {**self._attached, name: attachment}

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        vars(self)["_attached"] = {k: each for k, each in self._attached.items() if k != name}

    def __getstate__(self) -> dict:
        # Attachments mean nothing in another interpreter, so their outcome is sent.
        return {k: v for k, v in vars(self).items() if k != "_attached"} | as_attached(self)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict) -> Self:
        other = memo[id(self)] = copy.copy(self)
        memo[id(self._attached)] = self._attached
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    @property
    def blocks(self) -> dict[str, Block]:
        """The attached blocks, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Block)}

    def _require_unreserved(self, name: str) -> None:
        if name in self._settings or hasattr(type(self), name):
            raise ModelError(f"'{name}' is a reserved name in a problem. Choose another name.")


class OptimalControl(Problem):
    """A process over a horizon. Attach costs and constraints as attributes.

    `horizon` is a number or `Free`. Given `intervals`, the controls change only at the ends of
    that many equal intervals, whichever method solves the problem.
    """

    process: Process
    horizon: float | Free
    sense: Any
    intervals: int | None
    _settings: ClassVar[Mapping[str, Callable]] = {
        "process": require_process,
        "horizon": read_horizon,
        "sense": read_sign,
        "intervals": lambda count: optional(whole, count, "The number of intervals"),
    }

    def __init__(
        self,
        process: Process,
        horizon: float | Free,
        sense: Any = pyo.minimize,
        *,
        intervals: int | None = None,
    ) -> None:
        self.process, self.horizon, self.sense, self.intervals = process, horizon, sense, intervals

    def __repr__(self) -> str:
        blocks = ", ".join(f"{name}: {type(b).__name__}" for name, b in self.blocks.items())
        return f"OptimalControl(horizon={self.horizon}; {blocks or 'no blocks'})"

    def discretize(
        self, method: Direct | None = None, guess: Trajectory | None = None
    ) -> pyo.ConcreteModel:
        """A plain Pyomo model of the problem, discretised by `dae.collocation`.

        Its variables start from `guess`, such as a simulation, or else from their own guesses.
        """
        return discretize(read(self), method or Direct(), guess)


def read(
    problem: OptimalControl, receding: bool = False, offsets: bool = False, batch: bool = False
) -> Terms:
    """The problem as it stands now, reduced to its terms; for a controller if `receding`."""
    if isinstance(problem, Problem) and not isinstance(problem, OptimalControl):
        raise ModelError(
            "ocp.Phases is solved once, by ocp.solve, and cannot serve a controller or a loop. "
            "Give each phase its own ocp.MPC, with end=, and join them by ocp.Switch."
        )
    if not isinstance(problem, OptimalControl):
        raise ModelError(
            f"Expected a problem, not {type(problem).__name__}. "
            "Make one with ocp.OptimalControl(process, horizon)."
        )
    horizon, sign = read_horizon(problem.horizon), read_sign(problem.sense)
    terms = Terms(Structure(problem.process), horizon, sign, problem.intervals)
    if receding:
        terms.recede(offsets, batch)
    add_process(terms, bool(problem.blocks))
    for name, block in as_attached(problem).items():
        block.add_to(terms, name)
    require_initial_values(terms)
    warn_of_stray_blocks(problem.process, list(problem.blocks.values()))
    require_cost([terms])
    return terms


def require_initial_values(terms: Terms) -> None:
    """Refuse a state that has no initial value."""
    for state in terms.structure.with_role("state"):
        if state.value is None:
            raise ModelError(
                f"The state '{state.name}' has no initial value. "
                "Write ocp.State(initial=...) with a number or ocp.Free(lower, upper)."
            )


def require_cost(phases: Sequence[Terms]) -> None:
    """Refuse a problem that asks for nothing."""
    if not any(terms.costs or terms.penalties or terms.constraints for terms in phases):
        raise ModelError(
            "The problem has no cost. Attach one, as in problem.cost = ocp.IntegralCost(rule)."
        )


def add_process(terms: Terms, has_blocks: bool) -> None:
    """Add the terms that the process itself holds."""
    structure = terms.structure
    for variable in list(structure.variables.values()):
        if varies(variable.signal_bounds):
            terms.bound(variable)
    for relation in structure.inequalities:
        terms.constrain(relation, "path")
    for relation in structure.conditions:
        terms.constrain(relation, "final")
    _add_adopted(terms, has_blocks)


def _add_adopted(terms: Terms, has_blocks: bool) -> None:
    """Add what an adopted model asks of its last time. Its objective is no part of a process."""
    horizon = terms.horizon
    for relation, span in terms.structure.finals:
        if terms.receding or horizon.free or not math.isclose(horizon.upper, span):
            raise ModelError(
                f"'{relation.name}' holds only at the adopted model's last time, so it needs a "
                f"fixed horizon of {span:g}. For any other, or for a controller, deactivate it "
                "and give the problem an ocp.FinalConstraint."
            )
        terms.constrain(relation, "final")
    if terms.structure.objectives and not has_blocks:
        raise ModelError(
            f"The problem has no cost: the Objective '{terms.structure.objectives[0]}' of the "
            "model is not adopted. Attach it, as in problem.cost = ocp.IntegralCost(rule)."
        )


def as_attached(problem: Problem) -> dict[str, Block]:
    """The blocks. A variable that changed between attachments has the value that each saw."""
    with _LOCK:
        others = list(_ATTACHED)
    blocks = problem.blocks
    for name, attachment in problem._attached.items():
        fields = attachment.read(others)
        if changed := {k: v for k, v in fields.items() if v is not attachment.rules[k]}:
            blocks[name] = copy.copy(blocks[name])
            vars(blocks[name]).update(changed)
    return blocks


def warn_of_stray_blocks(process: Process, attached: Sequence[Block]) -> None:
    """Warn of blocks that are assigned to the process, and not among those `attached`."""
    for part in process.block_data_objects():
        for name, value in vars(part).items():
            if isinstance(value, Block) and value not in attached:
                warn(
                    f"The {type(value).__name__} '{name}' is assigned to the process, where it "
                    f"has no effect. Write problem.{name} = ... instead."
                )
