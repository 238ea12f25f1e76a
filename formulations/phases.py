"""Problems that follow each other: `Phases`, and the `Jump` of a state between two of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import pyomo.environ as pyo

from ..timeseries import names
from ..timeseries.errors import ModelError
from .blocks import Block, require_rule
from .problem import OptimalControl, Problem, read_sign
from .terms import Terms


class Phases(Problem):
    """Problems that run in the order in which they are assigned as attributes.

    Each phase's horizon is its duration. Time and signals count from the start of the first. A
    state continues into the next phase's state of the same name, and parameters of one name are
    one parameter. A block on the whole holds in every phase, or if it is final at the last end.

    Args:
        sense: `pyo.minimize` or `pyo.maximize`, for the sum of all costs.

    Raises:
        ModelError: An attribute is neither an `OptimalControl` nor a block.
    """

    sense: Any
    _settings: ClassVar[Mapping[str, Callable]] = {"sense": read_sign}

    def __init__(self, sense: Any = pyo.minimize) -> None:
        self.sense = sense

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, OptimalControl):
            self._require_unreserved(name)
            if name in self.blocks:
                delattr(self, name)
            vars(self)[name] = value
        elif name in self._settings or isinstance(value, Block):
            if name in self.phases:
                raise ModelError(f"'{name}' is a phase already. Give the block another name.")
            super().__setattr__(name, value)
        else:
            raise ModelError(
                f"'{name}' is a {type(value).__name__}, which is neither a phase nor a block. "
                "Assign ocp.OptimalControl(process, horizon), or a block such as ocp.MinimumTime()."
            )

    def __repr__(self) -> str:
        blocks = ", ".join(f"{name}: {type(b).__name__}" for name, b in self.blocks.items())
        return f"Phases({', '.join(self.phases) or 'no phases'}; {blocks or 'no blocks'})"

    @property
    def phases(self) -> dict[str, OptimalControl]:
        """The phases by name, in their order."""
        return {name: each for name, each in vars(self).items() if isinstance(each, OptimalControl)}


@dataclass(frozen=True, eq=False)
class Jump(Block):
    """The `state` starts this phase at `rule(m, t)`, read at the end of the phase before.

    The rule's `m` is that earlier phase's process. For an indexed state it gives one expression for
    all members, a list, or a dictionary by index.
    """

    state: Any
    rule: Callable

    def __post_init__(self) -> None:
        require_rule(self, self.rule, "state, ")
        object.__setattr__(self, "state", names.name_of(self.state))

    def add_to(self, terms: Terms, name: str) -> None:
        raise ModelError(
            f"The Jump '{name}' has no phase before it. Attach it to the phase that it starts, "
            "which is not the first of an ocp.Phases; a first value is ocp.State(initial=...)."
        )
