"""The jump of a state between two phases."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..timeseries import names
from ..timeseries.errors import ModelError
from .blocks import Block, require_rule
from .terms import Terms


@dataclass(frozen=True, eq=False)
class Jump(Block):
    """The `state` starts this phase at `rule(m, t)`, read at the end of the phase before.

    The rule's `m` is that earlier phase's process. For an indexed state it takes `(m, i, t)`, or
    gives one expression for all members, a list, or a dictionary by index.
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
