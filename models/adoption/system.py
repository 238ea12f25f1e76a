"""Equations of one instant: which unknown each decides, and how to bring them to index one."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from ...timeseries.errors import ModelError
from ..expressions import leaves, operator_name, rebuild, substitute, walk
from ..matching import Matching


@dataclass(eq=False)
class Quantity:
    """A variable with its role, which is "derivative" for the `rate` of a state."""

    name: str
    role: str
    data: Any
    arguments: dict[str, Any] = field(default_factory=dict)
    rate: "Quantity | None" = None


class System:
    """Quantities by the id of their data, and equations by name."""

    def __init__(self, time: Any) -> None:
        self.time = time
        self.quantities: dict[int, Quantity] = {}
        self.equations: dict[str, Any] = {}

    def add(self, quantity: Quantity) -> Quantity:
        """Add a quantity."""
        return self.quantities.setdefault(id(quantity.data), quantity)

    def used(self, expression: Any, *roles: str) -> list[Quantity]:
        """The quantities with these roles in an expression."""
        found = (self.quantities.get(id(leaf)) for leaf in leaves(expression))
        return list(dict.fromkeys(each for each in found if each and each.role in roles))

    def match(self) -> Matching:
        """The equations paired with algebraics and derivatives."""
        return Matching(self.used(e, "algebraic", "derivative") for e in self.equations.values())

    def reduce_index(self) -> None:
        """Differentiate equations that tie states together, and make one of those an algebraic.

        This is Pantelides's method with dummy derivatives. A vessel of fixed volume needs it:
        its holdups are not independent. What it cannot mend is reported when the process is used.
        """
        unknowns = [q for q in self.quantities.values() if q.role in ("algebraic", "derivative")]
        lowered = len(self.equations) == len(unknowns)
        while lowered:
            lowered = any(map(self._lower, self.match().conflicts))

    def _lower(self, conflict: set[int]) -> bool:
        group = [name for k, name in enumerate(self.equations) if k in conflict]
        equations = [self.equations[name] for name in group]
        states = [state for equation in equations for state in self.used(equation, "state")]
        if not states or any(self.used(equation, "derivative") for equation in equations):
            return False
        for name in group:
            if f"{name} (differentiated)" not in self.equations:
                self.equations[f"{name} (differentiated)"] = self._differentiate(name)
        # The largest holdup is the least harmed by being found as a difference.
        state = max(states, key=lambda x: ("initial" not in x.arguments, abs(x.data.value or 0)))
        state.role = state.rate.role = "algebraic"  # type: ignore[union-attr]
        return True

    def _differentiate(self, name: str) -> Any:
        left, right = self.equations[name].args
        residual = left - right
        for each in self.used(residual, "control", "disturbance"):
            value = each.arguments.get("value")
            if not isinstance(value, float | int):
                raise ModelError(
                    f"'{name}' ties a state to the input '{each.name}', so the DAE has an index "
                    "above one. Make that input a state, and its rate the input."
                )
            # No caller may vary it now, as its derivative is taken to be zero.
            each.role, each.arguments = "algebraic", {}
            self.equations[f"{each.name} (constant)"] = each.data == value
            self.equations[f"{each.name} (constant) (differentiated)"] = self._rate(each) == 0
        rates = {id(q.data): self._rate(q) for q in self.used(residual, "state", "algebraic")}
        rates[id(self.time)] = 1
        try:
            rate = walk(residual, lambda x: (x, rates.get(id(x), 0)), _chain_rule, lambda _: True)
        except DifferentiationException as error:
            raise ModelError(
                f"'{name}' ties states together, and has an operation that Pyomo cannot "
                f"differentiate ({error}). Write the equation for the rates yourself."
            ) from error
        return rate[1] == 0

    def _rate(self, quantity: Quantity) -> Any:
        if quantity.rate is None:
            data = pyo.Var(initialize=0.0)
            data.construct()
            quantity.rate = self.add(Quantity(f"d({quantity.name})/dt", "algebraic", data))
        return quantity.rate.data


def _chain_rule(node: Any, operands: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    """An operation and its rate. Pyomo sees one at a time, as it would repeat shared parts."""
    moving = [k for k, (_, rate) in enumerate(operands) if not isinstance(rate, int) or rate]
    if not moving or operator_name(node) == "sum":
        return node, sum(operands[k][1] for k in moving)
    holders = [pyo.Var() for _ in operands]
    for holder in holders:
        holder.construct()
    # A number stays, since the rule for a power depends on it.
    local = [
        part if isinstance(part, Real) else h
        for (part, _), h in zip(operands, holders, strict=True)
    ]
    slopes = differentiate(
        rebuild(node, local), wrt_list=[holders[k] for k in moving], mode="reverse_symbolic"
    )
    places = {id(holder): part for holder, (part, _) in zip(holders, operands, strict=True)}
    pairs = zip(moving, slopes, strict=True)
    return node, sum(substitute(slope, places) * operands[k][1] for k, slope in pairs)
