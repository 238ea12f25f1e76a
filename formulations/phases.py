"""Problems that follow each other."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import pyomo.environ as pyo

from ..timeseries.errors import ModelError
from ..timeseries.trajectory import Trajectory
from .blocks import Block
from .collocation import Direct
from .discretize.model import discretize_phases
from .linking import Recipe, placements, read_phases
from .problem import OptimalControl, read_sign, refuse_class


class Phases(Recipe):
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
        elif name == "horizon":
            raise ModelError(
                "The whole has no horizon, as each phase has its own. To fix their sum, attach "
                "ocp.FinalConstraint(lambda m, t: m.time[t] == total)."
            )
        else:
            refuse_class(name, value)
            raise ModelError(
                f"'{name}' is a {type(value).__name__}, which is neither a phase nor a block. "
                "Assign ocp.OptimalControl(process, horizon), or a block such as ocp.MinimumTime()."
            )

    if TYPE_CHECKING:  # any name may be a phase's

        def __getattr__(self, name: str) -> Any: ...

    def __repr__(self) -> str:
        blocks = ", ".join(f"{name}: {type(b).__name__}" for name, b in self.blocks.items())
        return f"Phases({', '.join(self.phases) or 'no phases'}; {blocks or 'no blocks'})"

    def discretize(
        self, method: Direct | None = None, guess: Trajectory | None = None
    ) -> pyo.ConcreteModel:
        """A plain Pyomo model with a block for each phase, discretised by `dae.collocation`.

        Args:
            method: `Collocation` or `Euler`, whose mesh each phase gets.
            guess: A solution or a simulation that the variables start from.

        Returns:
            A model in which each phase's name is its block, and `objective` the sum of all costs.

        Raises:
            ModelError: A part cannot be written in Pyomo. The message names it.
        """
        first, *others = placements(self)
        for name in (name for other in others for name in first if other[name] != first[name]):
            raise ModelError(
                f"'{name}' cannot be discretised, as the durations decide in which phase its time "
                "falls. Attach it to one phase, or use ocp.solve."
            )
        return discretize_phases(read_phases(self, first), method or Direct(), guess)
